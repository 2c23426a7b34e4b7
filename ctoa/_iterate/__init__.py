"""What a part sees at one point: the lifted state, its units and its residuals.

It may import `_algebra` and the layers below.
"""
