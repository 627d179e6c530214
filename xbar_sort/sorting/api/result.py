"""What a sort gives, and its folder on disk."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting, Templates
from spikeinterface.core.core_tools import SIJsonEncoder

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import card_text, load_chip
from xbar_sort.cost.sheet import Cost
from xbar_sort.errors import InputError
from xbar_sort.io.output.folders import new_folder
from xbar_sort.io.output.versions import package_versions
from xbar_sort.io.reading import existing_path, reading
from xbar_sort.io.sortings.result_folder import (
    FORMAT_VERSION,
    RESULT_FILE,
    read_result_units,
    write_result_templates,
)
from xbar_sort.io.sortings.sorter_output import BandPassedTemplates
from xbar_sort.io.sortings.spike_vectors import SPIKE_FIELDS, write_spikes_csv
from xbar_sort.sorting.diagnostics.inspection import Inspection
from xbar_sort.textfiles import decode_text


@dataclass(frozen=True, eq=False)
class SortResult:
    """The spikes of one sort, with what is needed to repeat it.

    Attributes
    ----------
    sorting : BaseSorting
        The spikes, under the templates' unit ids.
    cost : Cost or None
        Modelled latency, energy, power and area. None if no unit was found, so that no chip was programmed.
    chip : Chip
        The chip, overrides included.
    rule : str
        The decision rule.
    seed : int
        The seed of every random draw.
    settings : dict
        The other arguments of the sort.
    diagnostics : dict
        What was measured on the way, such as ``num_cores`` and ``adc_clipped_fraction``.
    warnings : tuple of str
        The warnings that the sort gave.
    templates : Templates or None
        The named units' waveforms, as the front end sees them. They sort another recording of the same probe.
    agreement : dict
        A table for each other sorting that was compared: "ideal", the ideal chip's, and "given", the user's own.
        It has a row for each unit of that sorting, with the spikes matched, extra and missed, and F1 in percent.
    inspection : Inspection or None
        What `write_report` shows of the chip's inside, if the sort was asked for it. It is not saved.
    versions : dict
        The versions of Python and of the packages that made the result.
    """

    sorting: BaseSorting
    chip: Chip
    rule: str
    seed: int
    settings: dict[str, Any]
    diagnostics: dict[str, Any]
    warnings: tuple[str, ...]
    templates: Templates | None
    cost: Cost | None = None
    versions: dict[str, str] = field(default_factory=package_versions)
    agreement: dict[str, pd.DataFrame] = field(default_factory=dict)
    inspection: Inspection | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.templates is not None and self.diagnostics.get("band_passed"):
            object.__setattr__(self, "templates", BandPassedTemplates.of(self.templates))

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write a folder that `load_result` reads. With `overwrite`, it may replace an earlier output."""
        with new_folder(folder, overwrite) as draft:
            self.write(draft)

    def write(self, folder: Path) -> None:
        """Put the result's files into an existing folder."""
        spikes, card = self.sorting.to_spike_vector(), card_text(self.chip)
        np.savez(folder / "spikes.npz", **{name: spikes[name] for name in SPIKE_FIELDS})
        write_spikes_csv(self.sorting, folder / "spikes.csv")
        (folder / "chip.toml").write_text(card, encoding="utf-8")
        description = {
            "format_version": FORMAT_VERSION,
            "rule": self.rule,
            "seed": self.seed,
            "sampling_frequency_hz": self.sorting.sampling_frequency,
            "num_segments": self.sorting.get_num_segments(),
            "num_spikes": spikes.size,
            "unit_ids": self.sorting.unit_ids.tolist(),
            "settings": self.settings,
            "diagnostics": self.diagnostics,
            "cost": None if self.cost is None else self.cost.to_dict(),
            "agreement": {name: _table_to_json(table) for name, table in self.agreement.items()},
            "warnings": self.warnings,
            "versions": self.versions,
            "chip_sha256": _digest(card),
            "templates": None if self.templates is None else write_result_templates(self.templates, folder),
        }
        text = json.dumps(description, indent=2, ensure_ascii=False, cls=SIJsonEncoder)
        # A path that is not UTF-8 holds surrogates, whose escapes JSON reads back.
        (folder / RESULT_FILE).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def load_result(folder: str | Path) -> SortResult:
    """Read a folder written by `SortResult.save` or ``xbar-sort sort``."""
    folder = existing_path(folder)
    if not (folder / RESULT_FILE).is_file():
        raise InputError(f"{folder} has no {RESULT_FILE}; give a folder that xbar-sort sort wrote")
    description, sorting, templates = read_result_units(folder)
    with reading(folder, "a result folder"):
        return SortResult(
            sorting=sorting,
            chip=_load_chip(description["chip_sha256"], folder / "chip.toml"),
            cost=None if description["cost"] is None else Cost.from_dict(description["cost"]),
            rule=description["rule"],
            seed=description["seed"],
            settings=dict(description["settings"]),
            diagnostics=dict(description["diagnostics"]),
            warnings=tuple(description["warnings"]),
            templates=templates,
            versions=dict(description["versions"]),
            agreement={name: _table_from_json(columns) for name, columns in description["agreement"].items()},
        )


def _table_to_json(table: pd.DataFrame) -> dict[str, list[Any]]:
    """JSON has no NaN, so a unit with no spike on either side has an F1 of null."""
    return {"unit_ids": table.index.tolist(), **table.astype(object).where(table.notna(), None).to_dict("list")}


def _table_from_json(columns: dict[str, list[Any]]) -> pd.DataFrame:
    table = pd.DataFrame({key: columns[key] for key in columns if key != "unit_ids"}, columns["unit_ids"], dtype=object)
    return table.astype({key: float if key == "f1" else np.int64 for key in table.columns if key != "partner"})


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _load_chip(digest: str, path: Path) -> Chip:
    if _digest(decode_text(path.read_bytes(), str(path))) != digest:
        raise InputError(
            f"{path} has changed since the sort, so it may not be the chip that gave these spikes; "
            "restore it, and edit a copy"
        )
    return load_chip(path, None)
