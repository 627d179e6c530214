"""Memristors that the signal itself switches.

This package owns the model of such cells (`Cells`), the sensor cards that describe them, their power, and their use
as a crossbar chip's spike detector (`GateCells`).
"""
