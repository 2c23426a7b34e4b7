"""Finds abs, max and norms in a problem, and lifts each that is used convexly to a variable.

It may import `_problem` and the layers below.
"""
