"""The bridge to optax: one step of a solver for each update.

It may import any other layer.
"""
