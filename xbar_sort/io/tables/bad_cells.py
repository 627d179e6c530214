"""Reading a table of cells that are known to be bad."""

import csv
import re
from pathlib import Path

from xbar_sort.errors import InputError
from xbar_sort.io.reading import existing_path, reading
from xbar_sort.io.tables.spreadsheets import plain_table, starts_with_error
from xbar_sort.textfiles import decode_text, guess_delimiter

# They are stored in the chip's card, whose size is limited.
MAX_BAD_CELLS = 10_000
_COLUMNS = ("core", "row", "column")
# 3, 3.0 and 3.000e+00, but not 3.000, which may be three thousand.
_WHOLE = re.compile(r"[0-9]{1,9}(\.00?|(\.[0-9]+)?e\+?0?[0-8])?", re.IGNORECASE)

Row = tuple[int, list[str]]  # A line number and its fields.


def read_bad_cells(path: str | Path) -> list[tuple[int, ...]]:
    """Read the addresses of faulty cells from a delimited text table.

    Parameters
    ----------
    path
        A table whose header names the columns ``core``, ``row`` and ``column``, in any order and among any others.

    Returns
    -------
    list of (core, row, column)
        One address for each row of the table, counted from 0.
    """
    path = existing_path(path)
    with reading(path, "a table of bad cells"):
        rows = _rows(plain_table(decode_text(path.read_bytes(), str(path))))
    start = next((index for index, (_, row) in enumerate(rows) if _header(row)), None)
    if start is None or any(_WHOLE.fullmatch(row[0]) for _, row in rows[:start]):
        raise InputError(f"{path} does not name its columns; start it with the line {','.join(_COLUMNS)}")
    header, cells = _header(rows[start][1]), []
    for number, row in _without_comments(rows[start + 1 :], header, path):
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {number} has more fields than the header's {len(header)}; name every column, and "
                "write numbers with no mark for thousands"
            )
        named = dict(zip(header, row, strict=False))
        for name in _COLUMNS:
            text = named.get(name, "")
            if not _is_whole(text):
                raise InputError(f"{path}, line {number}: {name} is {text!r:.40}; give a whole number from 0")
        cells.append(tuple(int(float(named[name])) for name in _COLUMNS))
    if len(cells) > MAX_BAD_CELLS:
        raise InputError(
            f"{path} lists {len(cells):,} cells, over the limit of {MAX_BAD_CELLS:,}; list only the used cores"
        )
    return cells


def _rows(text: str) -> list[Row]:
    """Split the text into fields, and number each line that has any."""
    header = next((line for line in text.lower().split("\n") if all(name in line for name in _COLUMNS)), "")
    delimiter = guess_delimiter(header)
    # NumPy writes its header as a comment, which spaces would split into one field too many.
    text = re.sub(r"(?im)^ *# +(?=.*\bcore\b)(?=.*\brow\b)(?=.*\bcolumn\b)", "#", text)
    lines = (line.lstrip(" ") for line in text.split("\n"))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [field.strip() for field in row]) for row in reader]
    return [(number, row) for number, row in rows if any(row)]


def _header(row: list[str]) -> list[str]:
    """Return the column names if the row is a header, and otherwise an empty list."""
    names = [name.lower() for name in (row[0].lstrip("# "), *row[1:])]
    return names if set(_COLUMNS) <= set(names) else []


def _without_comments(rows: list[Row], header: list[str], path: Path) -> list[Row]:
    """Drop comments and repeats of the header. A row that starts with #N/A or with a label such as #7 is data."""
    rows = [(number, row) for number, row in rows if _header(row) != header]
    data = {number for number, row in rows if not row[0].startswith("#") or starts_with_error(row)}
    if header[0] not in _COLUMNS:
        labelled = [
            number
            for number, row in rows
            if number not in data and re.match(r"#[^\s#]|#$", row[0]) and sum(map(_is_whole, row[1:])) >= len(_COLUMNS)
        ]
        if labelled and data:
            raise InputError(
                f"{path}, line {labelled[0]} starts with #, which may be a label or a comment; "
                "remove the #, or put a space after it to leave the row out"
            )
        data.update(labelled)
    return [(number, row) for number, row in rows if number in data]


def _is_whole(text: str) -> bool:
    return bool(_WHOLE.fullmatch(text)) and float(text).is_integer()
