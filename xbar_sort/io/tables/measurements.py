"""Reading a lab's table of programmed cells: target, measured value and, if known, time."""

import csv
import gzip
import io
import re
import unicodedata
import zlib
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from xbar_sort.devices.fit import Floats, Measurements
from xbar_sort.errors import InputError
from xbar_sort.io.tables.spreadsheets import plain_table, starts_with_error
from xbar_sort.textfiles import decode_text

MAX_TABLE_BYTES = 100_000_000

_DELIMITERS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_LOOKS_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,' ]*(e[+-]?\d+)?", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other}' ]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median|min|max|std|stdev)\W*", re.IGNORECASE)
_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_NAMES = {
    "target": re.compile(r"target|desired|nominal|intended|\bideal\b|\bgoal\b"),
    "measured": re.compile(r"meas|actual|\bfinal\b|\bread\b|readback"),
    "time": re.compile(r"\b(time|t|age|elapsed|delay)\b"),
}
_PREFIXES = {"nano": "n", "micro": "u", "μ": "u", "milli": "m", "kilo": "k", "mega": "meg", "giga": "g"}
_SIEMENS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_OHMS = {"ohm": 1.0, "kohm": 1e3, "megohm": 1e6, "gohm": 1e9}
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("us usec", 1e-6),
        ("ms msec", 1e-3),
        ("s sec secs second seconds", 1.0),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86400.0),
    )
    for name in names.split()
}

Row = tuple[int, list[str]]  # A line number and its fields.


@dataclass(frozen=True)
class Layout:
    """How to read a table whose header does not say it all.

    A column is given by its name, or by its number counted from 1.

    Attributes
    ----------
    time_column
        "none" if the table has no times, or they are to be ignored.
    unit, target_unit
        The unit of both values, and that of the target if it differs.
    decimal
        "point" or "comma".
    """

    target_column: str | None = None
    measured_column: str | None = None
    time_column: str | None = None
    unit: str | None = None
    target_unit: str | None = None
    time_unit: str | None = None
    decimal: str | None = None


def read_measurements(path: Path, layout: Layout | None = None) -> tuple[Measurements, list[str]]:
    """Read a delimited text table, gzipped or not, into siemens and seconds.

    Parameters
    ----------
    path
        A table with one read of one cell in each row: the target, the measured value and, if known, the time.
    layout
        The columns, units and decimal mark, where the header leaves them unclear.

    Returns
    -------
    measurements, notes
        The notes say how each column was read, and which rows were left out.

    Raises
    ------
    InputError
        If a column, a unit or a number is unclear or unphysical.
    """
    text = _read_text(path)
    try:
        return _parse(text, layout or Layout())
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TABLE_BYTES + 1)
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TABLE_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or oversized gzip file; copy it again, or unpack it") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > MAX_TABLE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TABLE_BYTES:,} bytes; keep a sample of its cells")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive; save the table as CSV")
    return plain_table(decode_text(data, str(path)))


def _parse(text: str, layout: Layout) -> tuple[Measurements, list[str]]:
    delimiter = _find_delimiter(text)
    header, rows = _split_header(_split_rows(text, delimiter), delimiter)
    columns = _choose_columns(header, rows, layout)
    labels = {role: _label(header, index) for role, index in columns.items()}
    notes = []

    summaries = {line for line, row in rows if _SUMMARY.fullmatch(row[0])}
    rows = [row for row in rows if row[0] not in summaries]
    picked = [(line, [row[i] if i < len(row) else "" for i in columns.values()]) for line, row in rows]
    gaps = {line for line, fields in picked if any(field.lower() in _MISSING for field in fields)}
    picked = [row for row in picked if row[0] not in gaps]
    if not picked:
        raise InputError(f"no row has a value in each of {', '.join(labels.values())}; check the columns")
    lines = np.array([line for line, _ in picked])
    numbers = _read_numbers(picked, delimiter, layout.decimal)

    values = {}
    for (role, index), column in zip(columns.items(), numbers.T, strict=True):
        unit = _choose_unit(role, header, columns, layout)
        values[role] = _to_si(column, unit, role, lines)
        notes.append(f"{role}: {_label(header, index)}, in {unit}")
    if "time" not in columns:
        notes.append("time: no column")
    for reason, left_out in (("as summaries", summaries), ("for a missing value", gaps)):
        if left_out:
            notes.append(f"rows left out {reason}: {len(left_out)}, the first on line {min(left_out)}")
    _check_scale(values["target"], values["measured"])
    return Measurements(values["target"], values["measured"], values.get("time")), notes


def _split_rows(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        # A bracketed unit belongs to the name before it.
        text = re.sub(r" +(?=[(\[])", "", text.replace("\t", " "))
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for row in reader:
        fields = [field.strip() for field in row]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            rows.append((reader.line_num, fields))
    return rows


def _count_numbers(fields: list[str]) -> int:
    return sum(bool(_LOOKS_NUMERIC.fullmatch(field)) for field in fields)


def _find_delimiter(text: str) -> str:
    """Find the mark that splits most lines into numbers. Commas are tried late, as they may be decimal marks."""
    sample = "\n".join(text.strip().rsplit("\n", 200)[-200:])
    counts = [
        sum(_count_numbers(fields) >= 2 for _, fields in _split_rows(sample, delimiter)) for delimiter in _DELIMITERS
    ]
    if not max(counts):
        raise InputError(
            "found no rows of two or more numbers; give a table with one read a row: target, measured and, "
            "if known, time, with the units in the header"
        )
    return next(mark for mark, count in zip(_DELIMITERS, counts, strict=True) if 2 * count > max(counts))


def _is_comment(fields: list[str]) -> bool:
    """Tell a comment from a row that starts with a cell's label, such as #7, or with a spreadsheet's #N/A."""
    if starts_with_error(fields):
        return False
    return bool(re.match(r"#+( |$)", fields[0])) or (fields[0].startswith("#") and not _count_numbers(fields))


def _could_be_header(fields: list[str]) -> bool:
    """Tell whether a row holds names or units, as opposed to numbers or only the marks of missing ones."""
    is_blank = starts_with_error(fields) or all(field.lower() in _MISSING for field in fields)
    return len(fields) >= 2 and not _count_numbers(fields) and not is_blank


def _split_header(rows: list[Row], delimiter: str) -> tuple[list[str], list[Row]]:
    """Return the header and the rows below it.

    The header is the row of names just above the first run of numbers, joined to a row of units if one follows it.
    """
    plain = [i for i, (_, fields) in enumerate(rows) if not _is_comment(fields)]
    is_data = [_count_numbers(rows[i][1]) >= 2 for i in plain]
    if not any(is_data):
        raise InputError("found no rows of numbers; check for a quotation mark that is never closed")
    first = plain[is_data.index(True)]
    start = next((i for k, i in enumerate(plain) if all(is_data[k : k + 4])), first)
    named = [i for i in range(start) if _could_be_header(rows[i][1])]
    header: list[str] = []
    if named:
        # A header that is repeated further down must not cut off the rows above it.
        last = next(i for i in named if rows[i][1] == rows[named[-1]][1])
        header, first = rows[last][1], last + 1
    body = [row for row in rows[first:] if row[1] != header and not _is_comment(row[1])]
    is_units = sum(map(_is_bare_unit, header)) >= 2 or all(
        _is_bare_unit(field) or field in _MISSING for field in header
    )
    if is_units and first - 2 in named:
        header = [
            name if unit in _MISSING else f"{name} ({unit.strip('()[]')})"
            for name, unit in zip_longest(rows[first - 2][1], header, fillvalue="")
        ]
    if header:
        header = header[1:] if delimiter == " " and header[0] == "#" else [header[0].lstrip("#% "), *header[1:]]
    if delimiter == " ":
        width = len(header or body[0][1])
        for line, fields in body:
            if len(fields) != width:
                raise InputError(
                    f"line {line} has {len(fields)} fields where {width} are expected, and spaces don't "
                    "show which is which; part the columns with commas or tabs"
                )
    return header, body


def _label(header: list[str], index: int) -> str:
    return f"column {index + 1}" + (f" {header[index]!r}" if index < len(header) and header[index] else "")


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)).lower()


def _choose_columns(header: list[str], rows: list[Row], layout: Layout) -> dict[str, int]:
    """Find the column indices of the target, the measured value and, if there is one, the time."""
    width = max(len(fields) for _, fields in rows)
    given = {"target": layout.target_column, "measured": layout.measured_column, "time": layout.time_column}
    if header and width > len(header) and not all(v and (v.isdecimal() or v == "none") for v in given.values()):
        line = next(line for line, fields in rows if len(fields) > len(header))
        raise InputError(
            f"line {line} has more fields than the header's {len(header)}; name every column, and don't "
            "use commas both between and within numbers"
        )
    listing = f"the columns are {', '.join(map(repr, header))}" if header else "the table has no header"
    columns: dict[str, int] = {}
    for role, choice in given.items():
        if choice is None:
            found = [i for i, name in enumerate(header) if _NAMES[role].search(_words(name))]
            if role != "time":
                found = [i for i in found if not _NAMES["time"].search(_words(header[i]))] or found
            found = [i for i in found if i not in columns.values()]
        elif role == "time" and choice.lower() == "none":
            continue
        elif choice.isdecimal():
            found = [int(choice) - 1] if 1 <= int(choice) <= width else []
        else:
            wanted = _words(plain_table(choice)).split()
            found = [i for i, name in enumerate(header) if _words(name).split() == wanted] or [
                i for i, name in enumerate(header) if _words(name).split()[:-1] == wanted
            ]
        if len(found) == 1:
            columns[role] = found[0]
        elif choice is not None or found or role != "time" or _may_hold_time(header, width, columns):
            problem = f"cannot tell which is the {role} column"
            if choice is not None and not found:
                problem = f"there is no column {choice!r}"
            raise InputError(
                f"{problem} ({listing}); give --{role}-column a name or a number from 1 to {width}"
                + (", or none" if role == "time" else "")
            )
    if len(set(columns.values())) < len(columns):
        raise InputError("target, measured and time must be different columns; check the column options")
    return columns


def _may_hold_time(header: list[str], width: int, columns: dict[str, int]) -> bool:
    """Tell whether an unused column may be a time. Ignoring one would pass drift off as programming error."""
    spare = [i for i in range(width) if i not in columns.values()]
    return any(not header or "time" in header[i].lower() or _unit_in(header[i]) in _SECONDS for i in spare)


def _unit_key(unit: str) -> str:
    """Reduce a unit to one spelling. Only a capital M before ohms is mega."""
    key = re.sub(r"^M(?=(?i:ohm|Ω))", "meg", unicodedata.normalize("NFKC", unit).replace(" ", "")).lower()
    key = re.sub(r"ohms|ω", "ohm", key).replace("siemens", "s")
    return next((short + key[len(long) :] for long, short in _PREFIXES.items() if key.startswith(long)), key)


def _meaning(unit: str, known: dict[str, float]) -> tuple[float, bool]:
    return known[_unit_key(unit)], _unit_key(unit) in _OHMS


def _is_bare_unit(field: str) -> bool:
    return _unit_key(field.strip("()[]")) in _SIEMENS | _OHMS | _SECONDS


def _unit_in(name: str) -> str:
    """Return the part of a column's name that may be its unit: a closing bracketed text, or else the last word."""
    bracketed = re.search(r"[(\[]([^()\[\]]*)[)\]]\W*$", name)
    return bracketed[1].strip() if bracketed else re.split(r"[\s_/,.:-]+", name)[-1]


def _choose_unit(role: str, header: list[str], columns: dict[str, int], layout: Layout) -> str:
    known = _SECONDS if role == "time" else _SIEMENS | _OHMS

    def stated(role: str) -> str | None:
        unit = _unit_in(header[columns[role]]) if columns[role] < len(header) else ""
        return unit if _unit_key(unit) in known else None

    option, given, choices = "--unit", layout.unit, "ohm, kohm, Mohm, Gohm, S, mS, uS or nS"
    if role == "time":
        option, given, choices = "--time-unit", layout.time_unit, "us, ms, s, min, h or d"
    elif role == "target" and layout.target_unit:
        option, given = "--target-unit", layout.target_unit
    if given and _unit_key(given) not in known:
        raise InputError(f"{option} {given!r} is not a known unit; use {choices}")
    label, unit = _label(header, columns[role]), stated(role) or given
    if not unit:
        raise InputError(f"the unit of {label} is unclear; give {option} as {choices}, or add it to the header")
    # --unit may be meant for the other column alone.
    needed_elsewhere = option == "--unit" and not (stated("measured") and (stated("target") or layout.target_unit))
    if given and not needed_elsewhere and _meaning(given, known) != _meaning(unit, known):
        raise InputError(f"{option} is {given}, but {label} says {unit}; drop the option or fix the header")
    return unit


def _read_numbers(rows: list[Row], delimiter: str, decimal: str | None) -> Floats:
    """Parse every field with the one decimal mark that fits them all."""
    if decimal is not None and decimal not in _DECIMAL_MARKS:
        raise InputError(f"--decimal is {decimal!r}; use point or comma")
    fields = [(line, field) for line, row in rows for field in row]
    misfits = {
        mark: [(line, field) for line, field in fields if not _NUMBER[mark].fullmatch(field)]
        for mark in (_DECIMAL_MARKS[decimal] if decimal else ".,")
    }
    mark = min(misfits, key=lambda mark: len(misfits[mark]))
    if misfits[mark]:
        line, field = misfits[mark][0]
        name = "point" if mark == "." else "comma"
        raise InputError(f"line {line}: {field[:40]!r} is not a number with a decimal {name}; fix or remove it")
    if not decimal and not misfits[","] and not misfits["."]:
        marks = "," if delimiter == "," else ".,"
        for line, field in fields:
            if any(character in field for character in marks):
                raise InputError(
                    f"line {line}: the mark in {field!r} may part decimals or thousands; "
                    "give --decimal point or --decimal comma"
                )
    plain = str.maketrans({".": None, ",": None, "'": None, " ": None} | {mark: "."})
    return np.array([float(field.translate(plain)) for _, field in fields]).reshape(len(rows), -1)


def _to_si(numbers: Floats, unit: str, role: str, lines: np.ndarray) -> Floats:
    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            first = bad.argmax()
            raise InputError(f"line {lines[first]}: {role} is {numbers[first]:g} {unit}, {problem}")

    key = _unit_key(unit)
    negative = "which is negative; correct or remove such rows"
    if role != "measured":
        refuse(numbers < 0, negative)
    if role == "time":
        refuse(numbers > 1e9 / _SECONDS[key], "over 30 years; give the time since each write, not the date")
        return numbers * _SECONDS[key]
    with np.errstate(divide="ignore", over="ignore"):
        siemens = 1 / (numbers * _OHMS[key]) if key in _OHMS else numbers * _SIEMENS[key]
    # An instrument's noise takes a few reads of off cells just below zero. Those are kept.
    refuse(siemens < -0.05 * max(np.quantile(siemens, 0.9, method="higher"), 0), negative)
    refuse(siemens > 1, "a short circuit of under 1 Ω; check the unit, or remove the row")
    return siemens


def _check_scale(target: Floats, measured: Floats) -> None:
    if target.max() < 1e-10:
        raise InputError(f"the highest target is {target.max():g} S, an open circuit; check the unit")
    upper = (target >= np.median(target)) & (target > 0)
    ratio = np.median(measured[upper] / target[upper])
    if not 0.1 < ratio < 10:
        raise InputError(f"measured is typically {ratio:.3g} times its target; check the columns and units")
    if np.ptp(target) and np.cov(target, measured)[0, 1] <= 0:
        raise InputError("measured does not rise with its target; check the columns and units")
