"""How much of a problem a part has to see. The optax bridge asks its user for no more."""

import enum


class Reads(enum.IntEnum):
    """Each level includes those before it.

    Attributes:
        LEAF: The gradient of one leaf of the variables at a time, in that leaf's own shape.
        GRADIENT: The whole gradient as one vector.
        FUNCTION: The cost itself, for its value or curvature, or at other points.
    """

    LEAF = 0
    GRADIENT = 1
    FUNCTION = 2
