"""Dynamics: what the control steers, and how the lifted state follows."""

# This layer may import `_base`.
from ctoa.dynamics._base import Dynamics
from ctoa.dynamics._position import FritzJohn, Position
from ctoa.dynamics._state import Control, Point, State
from ctoa.dynamics._velocity import Velocity

__all__ = ["Control", "Dynamics", "FritzJohn", "Point", "Position", "State", "Velocity"]
