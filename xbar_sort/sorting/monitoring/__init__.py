"""Watching a run from off the chip, to say when and why its spikes should not be trusted.

This package owns the measurements on pieces of the signal, their sums over time, the `Health` that a result keeps of
them, and the warnings that they lead to. It never changes a spike.
"""
