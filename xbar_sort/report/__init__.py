"""Plots, and the HTML pages that hold them.

This package owns the self-contained `Page`, the one plot style, and the pages of a sort (`write_report`), a sensor
and a fitted device. A study's page lives with that study.
"""
