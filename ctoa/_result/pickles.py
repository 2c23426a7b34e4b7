"""The names under which pickles know ctoa's classes."""

import sys
from types import ModuleType

# Where each class lay in release 0.1.0, whose pickles name these modules.
_FORMER_HOMES = {
    "Flow": "ctoa._flow",
    "Label": "ctoa._tree",
    "OptaxState": "ctoa._optax.transformation",
    "Reads": "ctoa._reads",
    "Run": "ctoa._stepping",
    "Solution": "ctoa._solution",
    "Solver": "ctoa._solver",
    "Status": "ctoa._status",
    "Trace": "ctoa._trace",
}


def publish(*classes: type) -> None:
    """Have new pickles name these classes as `ctoa` exports them, and old ones still find them."""
    for cls in classes:
        cls.__module__ = "ctoa"
        if home := _FORMER_HOMES.get(cls.__name__):
            setattr(sys.modules.setdefault(home, ModuleType(home)), cls.__name__, cls)
