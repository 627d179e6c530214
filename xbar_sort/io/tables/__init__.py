"""Tables that people type or export from a spreadsheet.

`measurements.read_measurements` reads a lab's measured cells, and `bad_cells.read_bad_cells` a list of faulty ones.
"""
