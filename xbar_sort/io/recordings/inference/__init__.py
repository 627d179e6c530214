"""Inferring how a raw binary file is laid out from its samples alone, to test the description that a user gave."""
