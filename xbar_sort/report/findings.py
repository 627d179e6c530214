"""A paper's result beside ours."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from numbers import Integral, Real

import pandas as pd

MISSING = "–"


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One row of a reproduction.

    Attributes
    ----------
    source : str
        The paper, in short, such as "Shi et al.". Rows are grouped by it.
    quantity : str
        What is compared, with the paper's table or figure.
    published : float, str or None
        The paper's value: text for a range or a claim, None if the paper gives none.
    ours : float, str or None
        What this run computed, None if it had no data for it.
    unit : str
        The unit of both values.
    data : str
        What ours was computed on.
    reason : str
        Why the two differ, or may.
    """

    source: str
    quantity: str
    published: float | str | None
    ours: float | str | None
    unit: str = ""
    data: str
    reason: str

    def shown(self) -> tuple[str, str]:
        """Return the published value and ours as text, with their unit."""
        unit = self.unit if self.unit in ("", "%") else f" {self.unit}"
        published, ours = (MISSING if pd.isna(value) else show(value) + unit for value in (self.published, self.ours))
        return published, ours


def show(value: object) -> str:
    """Format an integer in full, a float to about four digits, and anything else with ``str``."""
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return f"{value:,.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return str(value)


def by_source(findings: Iterable[Finding]) -> dict[str, list[Finding]]:
    """Group findings by paper, keeping their order."""
    groups: dict[str, list[Finding]] = {}
    for finding in findings:
        groups.setdefault(finding.source, []).append(finding)
    return groups


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Return a table with a row for each finding, and a column for each field."""
    return pd.DataFrame(map(astuple, findings), columns=[field.name for field in fields(Finding)], dtype=object)
