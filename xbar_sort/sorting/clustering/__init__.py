"""Peak detection and clustering, off the chip.

This package owns peak detection, the whitening and alignment of snippets, and `Clusterer`, which splits clusters at
dips in their density and merges those that no dip separates.
"""
