"""How a solve is compiled: as few kernels as can be, for a CPU and for an accelerator.

It may import `_graph` and `_base`.
"""
