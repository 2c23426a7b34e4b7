"""The Euclidean metric."""

from typing import Any

from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa.metrics._base import Inverse, Metric


class Identity(Metric):
    """W = I. It forms no matrix."""

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    def invert(self, site: Site, memory: Any) -> Inverse:
        return Inverse(site.slope)
