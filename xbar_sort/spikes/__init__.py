"""Spike trains, and the traces around them.

This package owns spikes as arrays (`Spikes`), the samples around a spike (`Window`), chunks of a recording with their
margins (`Chunk`), averaging and subtracting waveforms, and F1 against ground truth (`score_units`).
"""
