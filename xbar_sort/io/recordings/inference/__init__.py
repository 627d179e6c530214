"""Inferring how a raw binary file is laid out from its samples alone.

A wrong channel count, byte order or sample type still reads, and sorts into nonsense. So the description that a user
gave is tested against the samples, and the likely right one is named.
"""
