"""Spike detectors and sorters made of single memristors.

This package owns `sense`, which runs a recording through the integrating and volatile detectors of Gupta et al., a
one-cell sorter, or texels (template-matching pixel circuits), and scores them. Their cells are in `switching`.
"""
