"""The steps of a sort: set up, compile, run, count and store.

This package owns `SortSetup` (what is known of the recording), `CompiledSorter` (what goes onto the chip) and
`RunRecord` (what the chip did), the steps between them, drift tracking, and the folder of a stored program.
"""
