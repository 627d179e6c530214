"""Templates and sortings that name the units to look for.

This package owns `formats.read_templates`, which opens SpikeInterface's templates and sortings, or a previous
sorter's output (`SorterOutput`). A new format is one module here with its reader, and an entry in `formats`.
"""
