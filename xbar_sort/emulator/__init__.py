"""From samples to scores on a programmed chip.

This package owns the three paths that compute the same correlation: the slow, literal `reference`, the differentiable
torch back end (`fast.Emulator`), and the numba back end in `cpu`. It also owns read noise and the converters' full
scales (`Ranges`).
"""
