"""What users call.

This package owns `sort`, `sort_chips`, `compile_templates` and `StreamingSorter`, and what they return: `SortResult`
and `SortProgram`, with the folder of a stored result.
"""
