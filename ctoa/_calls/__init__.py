"""The ways in: each reads a user's call and drives the generator.

It may import any layer but `_optax` and `plot`.
"""
