"""Studies over many chips.

This package owns the design search (`search`), parameter sweeps (`sweep`) and the reproduction of published results
(`papers`). Each has its own page.
"""
