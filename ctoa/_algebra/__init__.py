"""How a problem's derivatives are held and solved with.

It may import `_problem` and the layers below.
"""
