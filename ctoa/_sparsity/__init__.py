"""Finds which entries of a derivative can be other than zero, and groups its columns.

It may import `_graph` and `_base`.
"""
