"""Probe geometry.

`geometry.apply_probe` reads probeinterface JSON, Kilosort's channel maps and ``.prb`` files, and attaches the contacts'
positions to a recording.
"""
