"""Probe geometry.

This package owns the readers of probeinterface JSON, ``.prb`` and ``chanMap.mat``, and attaches the contacts'
positions to a recording (`geometry.apply_probe`).
"""
