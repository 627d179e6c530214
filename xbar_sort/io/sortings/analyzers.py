"""A saved ``SortingAnalyzer``, read as data. Its link to a recording, which can be a pickle, is not followed."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting, Templates
from spikeinterface.core.core_tools import ms_to_samples

from xbar_sort.io.reading import read_array, read_json, reading
from xbar_sort.io.recordings.zarr_stores import is_zarr, open_zarr, safe_array
from xbar_sort.io.sortings.saved_folders import read_sorting_folder
from xbar_sort.io.sortings.sorter_output import SorterOutput
from xbar_sort.io.sortings.zarr_stores import zarr_sorting

_TEMPLATES = "extensions/templates"
_OPERATORS = ("average", "median")


def is_analyzer(path: Path) -> bool:
    return (path / "recording_info").is_dir() and (path / "sorting").is_dir()


def read_analyzer(path: Path) -> SorterOutput:
    with reading(path, "a SortingAnalyzer"):
        return _read_zarr(path) if is_zarr(path) else _read_folder(path)


def _read_folder(folder: Path) -> SorterOutput:
    sorting = read_sorting_folder(folder / "sorting")
    for name in _OPERATORS:
        if (file := folder / _TEMPLATES / f"{name}.npy").is_file():
            settings = read_json(folder / "settings.json") if (folder / "settings.json").is_file() else {}
            recording = read_json(folder / "recording_info" / "recording_attributes.json")
            window = read_json(folder / _TEMPLATES / "params.json")
            return _with_waveforms(folder, sorting, read_array(file), settings | recording | window)
    return SorterOutput(str(folder), sorting, None)


def _read_zarr(path: Path) -> SorterOutput:
    root = open_zarr(path)
    sorting = zarr_sorting(root["sorting"])
    for name in _OPERATORS:
        if f"{_TEMPLATES}/{name}" in root:
            facts = root.attrs.get("settings", {}) | root["recording_info"].attrs["recording_attributes"]
            waveforms = safe_array(root, f"{_TEMPLATES}/{name}")[:]
            return _with_waveforms(path, sorting, waveforms, facts | root[_TEMPLATES].attrs["params"])
    return SorterOutput(str(path), sorting, None)


def _with_waveforms(path: Path, sorting: BaseSorting, waveforms: np.ndarray, facts: dict[str, Any]) -> SorterOutput:
    """Without gains, the analysed traces may have been scaled in any way."""
    rate = sorting.sampling_frequency
    has_gains = facts.get("properties", {}).get("gain_to_uV") is not None
    in_microvolts = has_gains and bool(facts.get("return_in_uV", facts.get("return_scaled", True)))
    templates = Templates(
        waveforms,
        rate,
        facts["nbefore"] if "nbefore" in facts else ms_to_samples(facts["ms_before"], rate),
        in_microvolts,
        channel_ids=facts["channel_ids"],
        unit_ids=sorting.unit_ids,
    )
    return SorterOutput(str(path), sorting, templates, has_scale=in_microvolts)
