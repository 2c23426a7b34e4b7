"""Factorizations and iterations for matrices, which know nothing of a problem.

It may import `_sparsity` and `_base`.
"""
