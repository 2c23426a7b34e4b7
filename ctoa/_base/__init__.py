"""Helpers for arrays and pytrees, which know nothing of optimization.

It imports no other layer.
"""
