"""A loop in the graph of an accelerator, whose test and body can still be rewritten."""

from collections.abc import Sequence
from dataclasses import dataclass

from jax import Array, lax

from ctoa._graph.graph import Graph


@dataclass(frozen=True)
class Loop:
    """It takes the arrays that stay the same, and then the carry. So do its test and its body.

    Attributes:
        usual_trips: 0 or 1 if it is marked as seldom taking more, and otherwise None.
    """

    test: Graph
    body: Graph
    usual_trips: int | None = None

    @property
    def fixed(self) -> int:
        return len(self.body.inputs) - len(self.body.outputs)

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        fixed, start = arrays[: self.fixed], list(arrays[self.fixed :])
        return lax.while_loop(
            lambda carry: self.test.run(*fixed, *carry)[0],
            lambda carry: self.body.run(*fixed, *carry),
            start,
        )
