"""CSV and TSV files with a row for each spike. The header must say what the times are counted in."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from xbar_sort.errors import InputError, listed
from xbar_sort.io.limits import check_num_units
from xbar_sort.io.reading import reading
from xbar_sort.io.sortings.spike_times import SpikeTimes
from xbar_sort.textfiles import decode_text

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
MAX_TABLE_BYTES = 200_000_000

_HEADER_WITHIN_LINES = 50
# Column names are compared in lower case, with all but their letters and digits removed.
_TIME = r"(?:spike|peak|event)?(?:times?|timestamps?|ts|t)"
_SCALES = {
    r"(?:samples?|frames?)(?:index|indices|idx|numbers?)?": None,
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"[uµμ]s|[uµμ]secs?|microseconds?": 1e-6,
}
# Of several columns that could name the unit, the first in this order does.
_UNITS = (
    r"unitids?",
    r"(?:spike)?(?:units?|clusters?|neurons?|cells?)(?:ids?|names?|labels?|numbers?|no)?",
    r"unitindex|labels?",
)
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_THOUSANDS = r"[1-9][0-9]{0,2}[.,][0-9]{3}"
_NO_VALUE = r"(?i)|nan|na|n/a|null|none|#[a-z].*"


@dataclass(frozen=True)
class _Header:
    """Where a table's columns are. ``scale`` is the seconds in one unit of time, or None for samples."""

    line: int
    delimiter: str
    names: list[str]
    time: int
    scale: float | None
    unit: int

    def find(self, pattern: str) -> int | None:
        return next(iter(_matching(self.names, pattern)), None)


def read_spike_table(path: Path) -> SpikeTimes:
    """Read a table with a column of times, such as ``time_s`` or ``sample_index``, and one of units."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TABLE_BYTES:,} bytes; save it as a SpikeInterface sorting")
    with reading(path, "a table of spikes"):
        text = decode_text(path.read_bytes(), str(path)).replace("\xa0", " ")
        text = re.sub("[\u200b\u200e\u200f\u2060\ufeff\x1a]", "", text)
        header = _find_header(text, path)
        others = {"segment": header.find(r"segments?(?:index)?"), "channel": header.find(r"(?:channel|electrode)s?")}
        columns = {"time": header.time, "unit": header.unit} | {k: at for k, at in others.items() if at is not None}
        cells = _read_cells(text, header, columns, path)
        if cells.empty:
            raise InputError(f"{path} lists no spike; give a table with a row for each")
        ids, units = _units(cells["unit"], path)
        if "channel" in cells and (cells["channel"].groupby(units).nunique() > 1).any():
            raise InputError(
                f"{path} has one unit on several channels, so units may be numbered channel by channel; give each "
                "unit its own id, and remove the column of channels"
            )
        segments = _whole_numbers(cells["segment"], "segment", path) if "segment" in cells else None
        if header.scale is None:
            return SpikeTimes(str(path), ids, units, _whole_numbers(cells["time"], "sample", path), True, segments)
        return SpikeTimes(str(path), ids, units, header.scale * _decimals(cells["time"], path), False, segments)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the fields of each line."""
    lines = (line.strip() if delimiter == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    return ((reader.line_num, [field.strip() for field in row]) for row in reader)


def _matching(names: list[str], pattern: str) -> list[int]:
    return [index for index, name in enumerate(names) if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower()))]


def _find_header(text: str, path: Path) -> _Header:
    """Find the first line that names a column of times and one of units. Any lines above it are titles."""
    for number, line in enumerate(text.split("\n", _HEADER_WITHIN_LINES)[:_HEADER_WITHIN_LINES], 1):
        for delimiter in "\t;,| ":
            # NumPy writes its header as a comment.
            names = next(_rows(line.lstrip("# "), delimiter), (0, list[str]()))[1]
            if delimiter == " " and re.search(r"[\t;,|]", line):
                continue
            units = next(filter(None, (_matching(names, pattern) for pattern in _UNITS)), None)
            timed = (
                (found, scale)
                for pattern, scale in _SCALES.items()
                if (found := _matching(names, rf"(?:{_TIME}(?:in)?|spike|peak)?(?:{pattern})"))
            )
            # "ts" and "times" end in an s that does not stand for seconds.
            bare = _matching(names, _TIME)
            plain = [index for index in bare if not re.search(r"(?i:[\W_]s\W*)$|[a-z]S$", names[index])]
            times, scale = next(((kept, by) for found, by in timed if (kept := sorted({*found} - {*plain}))), ([], 0))
            if units and (times or bare):
                if not times:
                    raise InputError(
                        f"{path}: the column {names[bare[0]]!r} does not say what it counts; name it time_s, time_ms, "
                        "time_us or sample_index"
                    )
                if twice := next((found for found in (units, times) if len(found) > 1), None):
                    raise InputError(f"{path} has the columns {listed(names[at] for at in twice)}; keep one of them")
                return _Header(number, delimiter, names, times[0], scale, units[0])
    raise InputError(
        f"{path} names no columns of spike times and units; start it with a line such as time_s,unit or "
        "sample_index,unit"
    )


def _read_cells(text: str, header: _Header, columns: dict[str, int], path: Path) -> pd.DataFrame:
    """Read the text of `columns`, indexed by line number. Empty lines, comments and repeated headers are skipped."""
    numbers, width = [], max(index for index, name in enumerate(header.names, 1) if name)
    cells: dict[str, list[str]] = {name: [] for name in columns}
    for number, row in _rows(
        "\n" * header.line + "".join(text.split("\n", header.line)[header.line :]), header.delimiter
    ):
        # "#3" is one of MEArec's unit ids, and "#N/A" a spreadsheet's error.
        is_comment = row and row[0].startswith("#") and (row[0][1:2] in ("", " ", "#") or len(row) == 1)
        if not any(row) or is_comment or row == header.names:
            continue
        if any(row[width:]):
            raise InputError(
                f"{path}, line {number} has more fields than the header's {width}; name every column, and write "
                "numbers with a decimal point and no mark for thousands"
            )
        numbers.append(number)
        for name, index in columns.items():
            cells[name].append(row[index] if index < len(row) else "")
    return pd.DataFrame(cells, numbers, dtype=object)


def _refuse(cells: pd.Series, is_wrong: pd.Series, what: str, fix: str, path: Path) -> None:
    if is_wrong.any():
        line = is_wrong.idxmax()
        raise InputError(f"{path}, line {line}: the {what} is {cells[line]!r:.40}; {fix}")


def _floats(cells: pd.Series, text: pd.Series, what: str, path: Path) -> pd.Series:
    values = text.where(text.str.fullmatch(_NUMBER), "nan").astype(float)
    _refuse(cells, ~(values.abs() < 2**53), what, "give a plain number, with no unit and no mark for thousands", path)
    return values


def _decimals(cells: pd.Series, path: Path) -> np.ndarray:
    """Parse numbers whose decimal mark is a point throughout, or a comma throughout."""
    text, has_comma = cells.str.replace("−", "-"), cells.str.contains(",", regex=False)
    if has_comma.any():
        if cells.str.contains(".", regex=False).any() or cells[has_comma].str.fullmatch(_THOUSANDS).all():
            fix = "its comma may mark decimals or thousands, so write decimals with a point, and no other mark"
            _refuse(cells, has_comma, "time", fix, path)
        text = text.str.replace(",", ".")
    return _floats(cells, text, "time", path).to_numpy()


def _whole_numbers(cells: pd.Series, what: str, path: Path) -> np.ndarray:
    values = _floats(cells, cells.str.replace(r",0{1,2}$", "", regex=True), what, path)
    is_wrong = (values < 0) | (values % 1 > 0) | cells.str.fullmatch(_THOUSANDS)
    _refuse(cells, is_wrong, what, "give a whole number from 0, with no mark for thousands", path)
    return values.to_numpy().astype(np.int64)


def _units(cells: pd.Series, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted unit ids, which are numbers if all can be, and each spike's index into them."""
    _refuse(cells, cells.str.fullmatch(_NO_VALUE), "unit", "name the spike's unit, or delete the row", path)
    codes, texts = pd.factorize(cells)
    # An apostrophe, as in our own spikes.csv, keeps a spreadsheet from reading an id as a number or a date.
    names: list[str] | list[int] = [text.removeprefix("'") for text in texts]
    whole = r"-?(?:0|[1-9][0-9]{0,14})(?:[.,]0{1,2}|\.0{4,})?|-?[0-9](?:\.[0-9]+)?[eE]\+0[0-9]"
    if all(re.fullmatch(whole, text) and float(text.replace(",", ".")).is_integer() for text in texts):
        names = [int(float(text.replace(",", "."))) for text in texts]
    ids, indices = np.unique(names, return_inverse=True)
    check_num_units(len(ids))
    return ids, indices[codes]
