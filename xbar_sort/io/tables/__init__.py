"""Tables that people type or export.

This package owns the readers of measured cells and of known bad cells.
"""
