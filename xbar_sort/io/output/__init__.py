"""Writing output.

This package owns folders that appear whole or not at all (`folders.new_folder`), CSV files that spreadsheets cannot
misread, the tables of a programmed chip, and the record of package versions.
"""
