"""Looking inside a finished sort.

This package owns `Inspection`, which a report draws, the ablation of a chip's non-idealities on an excerpt, and the
agreement with a reference sorting.
"""
