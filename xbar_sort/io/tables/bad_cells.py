"""Reading a table of cells that are known to be bad."""

import csv
import re
from pathlib import Path

from xbar_sort.errors import InputError
from xbar_sort.io.reading import existing_path, reading
from xbar_sort.textfiles import decode_text, guess_delimiter

# They are stored in the chip's card, whose size is limited.
MAX_BAD_CELLS = 10_000
_COLUMNS = ("core", "row", "column")
# 3, 3.0 and 3.000e+00, but not 3.000, which may be three thousand.
_WHOLE = re.compile(r"[0-9]{1,9}(\.00?|(\.[0-9]+)?e\+?0?[0-8])?")


def read_bad_cells(path: str | Path) -> list[tuple[int, ...]]:
    """[core, row, column] for each line of a CSV file that has those three columns, in any order."""
    path = existing_path(path)
    with reading(path, "a table of bad cells"):
        rows = _rows(decode_text(path.read_bytes(), str(path)))
    start = next((index for index, (_, row) in enumerate(rows) if set(_COLUMNS) <= set(row)), None)
    if start is None or any(_WHOLE.fullmatch(row[0]) for _, row in rows[:start]):
        raise InputError(f"{path} does not name its columns; start it with the line {','.join(_COLUMNS)}")
    header, cells = rows[start][1], []
    for number, row in rows[start + 1 :]:
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {number} has more fields than the header's {len(header)}; name every column, and "
                "write numbers with no mark for thousands"
            )
        named = dict(zip(header, row, strict=False))
        for name in _COLUMNS:
            text = named.get(name, "")
            if not (_WHOLE.fullmatch(text) and float(text).is_integer()):
                raise InputError(f"{path}, line {number}: {name} is {text!r:.40}; give a whole number from 0")
        cells.append(tuple(int(float(named[name])) for name in _COLUMNS))
    if len(cells) > MAX_BAD_CELLS:
        raise InputError(
            f"{path} lists {len(cells):,} cells, over the limit of {MAX_BAD_CELLS:,}; list only the used cores"
        )
    return cells


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """The number and the fields of each line that has any. A # starts a comment, or NumPy's header."""
    header = next((line for line in text.lower().split("\n") if all(name in line for name in _COLUMNS)), "")
    delimiter = guess_delimiter(header)
    reader = csv.reader((line.lstrip(" ") for line in text.split("\n")), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [field.strip().lower() for field in row]) for row in reader]
    for _, row in rows:
        if row and row[0].startswith("#"):
            names = row[1:] if row[0] == "#" and delimiter == " " else [row[0].lstrip("# "), *row[1:]]
            row[:] = names if set(_COLUMNS) <= set(names) else []
    return [(number, row) for number, row in rows if any(row)]
