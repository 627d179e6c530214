"""Writing output.

This package owns output that appears whole and never replaces an input (`folders`, `files`, `inputs`), the saved
progress of long runs (`progress`), CSV files that spreadsheets cannot misread, the tables of a programmed chip, and
the record of package versions.
"""
