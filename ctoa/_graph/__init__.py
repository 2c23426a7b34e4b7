"""What all that reads a program shares: one walk through a jaxpr, and one form of graph.

It may import `_base`.
"""
