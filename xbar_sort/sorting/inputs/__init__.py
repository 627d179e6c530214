"""Checking what the user gave.

This package owns the arguments of a sort (`Settings`), and the user's templates or sorting made to fit the recording
(`UserTemplates`): their channels, their sampling rate, and whether their spikes belong to it at all.
"""
