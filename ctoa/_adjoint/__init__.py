"""Derivatives of a solution: implicit ones of the answer, or unrolled ones of the steps.

It may import `_generator` and the layers below.
"""
