"""The one loop, with its verdict and its report.

It may import the parts and the layers below, and names no method.
"""
