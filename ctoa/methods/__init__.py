"""Named methods. Each is a short recipe of public parts, and works with no arguments."""

# This layer may import the parts, and `Solver`.
from ctoa.methods._accelerated import accelerated, heavy_ball, nesterov
from ctoa.methods._coordinate import block_coordinate_descent, coordinate_descent, sign_descent
from ctoa.methods._first_order import arrow_hurwicz, gradient_descent, lbfgs
from ctoa.methods._second_order import horizon, interior_point, newton, sqp

__all__ = [
    "accelerated",
    "arrow_hurwicz",
    "block_coordinate_descent",
    "coordinate_descent",
    "gradient_descent",
    "heavy_ball",
    "horizon",
    "interior_point",
    "lbfgs",
    "nesterov",
    "newton",
    "sign_descent",
    "sqp",
]
