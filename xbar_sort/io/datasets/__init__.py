"""Simulated data sets with ground truth.

This package owns recipes (simulation configs), the simulators that they drive, and the folder that a data set is
stored in.
"""
