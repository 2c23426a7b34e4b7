"""Why a solve ended."""

import enum


class Status(enum.IntEnum):
    """Why a solve ended. Compare with `solution.status`, also under `jit` and `vmap`.

    Attributes:
        SUCCESS: Finite, feasible and stationary. A method that sees curvature has also ruled out
            negative curvature.
        MAX_STEPS: The step limit was reached.
        INFEASIBLE: The point is a local minimum of the violation, or linear constraints or the
            limits contradict each other.
        UNBOUNDED: The cost fell without end over feasible points.
        STALLED: The steps stopped making progress.
        NOT_FINITE: A function or a derivative is NaN or infinite, and no step got round it.
    """

    SUCCESS = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    NOT_FINITE = 5


# The status inside the loop, which no solution has.
RUNNING = -1
