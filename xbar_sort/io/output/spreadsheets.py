"""CSV files in which text stays text when a spreadsheet opens them."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

# A lone %, a short whole number, or a word that is neither a truth value nor the start of a date.
_KEPT_BY_SPREADSHEETS = re.compile(
    r"%|0|[1-9][0-9]{0,9}|(?!true$|false$|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(#[0-9]|[^\W\d]).*",
    re.IGNORECASE | re.DOTALL,
)


def spreadsheet_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula, a date or a number."""
    if isinstance(value, str) and value and not _KEPT_BY_SPREADSHEETS.fullmatch(value):
        return f"'{value}"
    return value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write `table` without its index. The byte-order mark tells spreadsheets that the text is UTF-8."""
    guarded = table.astype(object).map(lambda value: spreadsheet_cell(value) if pd.notna(value) else "")
    guarded.rename(columns=spreadsheet_cell).to_csv(path, index=False, encoding="utf-8-sig", errors="replace")
