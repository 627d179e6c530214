"""The crossbar sorter of Shi et al. 2022, computed anew.

This package owns surrogate data sets for the paper's two recordings, and our counterparts of its accuracy figures,
its cost table and its 16 × 16 demonstration.
"""
