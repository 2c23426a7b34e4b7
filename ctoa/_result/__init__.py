"""What a solve returns: the solution, its words and its file.

It may import `_base`.
"""
