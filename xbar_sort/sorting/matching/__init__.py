"""Template matching on one programmed chip, a chunk at a time.

This package owns `Matcher`, the one path from samples through blanking, spike detection and the cores to the rule,
which sorting, streaming and inspection share. It also programs and calibrates that chip, and counts its reads for the
cost.
"""
