"""Hardware-aware training of the filters.

This package owns `fine_tune`, which trains matched filters through the differentiable layers so that they make fewer
mistakes on chips with cell errors.
"""
