"""Recordings, in the formats of acquisition systems and of SpikeInterface.

`formats.read_recording` is the entry point: `detection` tells the format of a path, and one reader opens it. A format
that SpikeInterface reads needs only a row in `extractors`. `clock.file_times` gives times on the file's own clock.
"""
