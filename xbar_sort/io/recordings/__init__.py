"""Recordings, in the formats of acquisition systems and of SpikeInterface.

This package owns `formats.read_recording`, which tells the format of a path and hands it to a reader. A new format is
one module here with its reader, and an entry in `formats`.
"""
