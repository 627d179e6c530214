"""Matched filters, and their scores.

This package owns the space-time covariance of the noise (`NoiseModel`), the whitened matched filters that are solved
from it, the compiled `FilterBank`, and the `Scorer` that runs a bank on one programmed chip.
"""
