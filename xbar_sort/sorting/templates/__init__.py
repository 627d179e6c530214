"""Estimating templates, off the chip.

This package owns `TemplateSet`, and the three ways to one: from labelled spikes, from given waveforms, or by
unsupervised clustering (`learning`). It adds multi-unit background templates for the spikes that no output unit
explains.
"""
