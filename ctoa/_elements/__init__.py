"""Problems that repeat one small function many times, as the stages of a control problem do.

That function is differentiated once, entry by entry, and run for many stages side by side.
It may import `_sparsity`, `_backend` and the layers below.
"""
