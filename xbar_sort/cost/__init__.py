"""The modelled latency, energy and area of a chip.

This package owns the schedule of a sample period (`Schedule`), the count of every circuit and action, and their
prices (`Cost`). It prices a `Workload`: what a program occupies, the digital back end, and the `Activity` of a run.
Decision rules and front-end stages state their own circuits, so it knows none of them by name.
"""
