"""From a user's statement to the standard problem: one vector, one cost, one constraint vector.

It may import `_elements` and the layers below.
"""
