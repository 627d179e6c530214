"""Users' files in, and output folders out.

This package owns every file format but those of a result, a program and a study. Each kind has a subpackage:
`recordings`, `sortings`, `probes`, `tables`, `datasets` and `output`. The modules beside them hold what the readers
share. No reader unpickles or runs a file.
"""
