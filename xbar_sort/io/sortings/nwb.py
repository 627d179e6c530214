"""The Units table of an NWB file. SpikeInterface's reader needs a sampling rate and a start that the table lacks."""

import warnings
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from xbar_sort.errors import InputError, XbarWarning, listed
from xbar_sort.io.limits import check_num_units
from xbar_sort.io.reading import reading
from xbar_sort.io.sortings.spike_times import Clock, SpikeTimes

_TIMES_FOR_RATE = 10_000


def read_nwb_units(path: Path) -> SpikeTimes:
    """Read the spike times of every unit whose ``quality`` is not "noise", under its ``unit_name`` or else its id."""
    with reading(path, "an NWB file"), h5py.File(path, "r") as file:
        table = _units_table(file, path)
        ids, times = _column(table["unit_name" if "unit_name" in table else "id"]), table["spike_times"][()]
        if len(np.unique(ids)) < len(ids):
            ids = _column(table["id"])
        # Writers store the index in the smallest unsigned type that holds it.
        counts = np.diff(table["spike_times_index"][()].astype(np.int64), prepend=0)
        if len(counts) != len(ids) or (counts < 0).any() or counts.sum() != len(times):
            raise ValueError("spike_times_index does not fit the units and their spike times")
        if len(np.unique(ids)) < len(ids) or not np.isfinite(times).all():
            raise ValueError("two units have the same id, or a spike time is not a number")
        kept = np.ones(len(ids), bool)
        if "quality" in table:
            kept = np.char.lower(_column(table["quality"]).astype(str)) != "noise"
        check_num_units(int(kept.sum()))
        if "obs_intervals" in table and len(np.unique(table["obs_intervals"][()], axis=0)) > 1:
            message = (
                f"the units of {path} were observed only in certain intervals (obs_intervals), but are taken to cover "
                "all the time from the first spike to the last; a spike found between the intervals counts as false"
            )
            warnings.warn(message, XbarWarning, stacklevel=2)
        clocks = tuple(_clock(path, series) for series in _groups_of_type(file, "ElectricalSeries"))
        units = np.repeat(np.arange(kept.sum()), counts[kept])
        return SpikeTimes(str(path), ids[kept], units, times[np.repeat(kept, counts)].astype(float), clocks=clocks)


def _units_table(file: h5py.File, path: Path) -> h5py.Group:
    tables = [file["units"]] if "units/spike_times" in file else _groups_of_type(file, "Units")
    tables = [table for table in tables if "spike_times" in table]
    if not tables:
        raise InputError(f"{path} has no Units table with spike times; give a file that holds a sorting")
    if len(tables) > 1:
        raise InputError(
            f"{path} has several Units tables, {listed(table.name for table in tables)}; open one with "
            "SpikeInterface's read_nwb_sorting, and give the folder from sorting.save()"
        )
    return tables[0]


def _groups_of_type(file: h5py.File, kind: str) -> list[h5py.Group]:
    found = []

    def visit(_: str, item: h5py.HLObject) -> None:
        if item.attrs.get("neurodata_type") in (kind, kind.encode()):
            found.append(item)

    file.visititems(visit)
    return found


def _column(dataset: h5py.Dataset) -> np.ndarray:
    return dataset.asstr()[()].astype(str) if h5py.check_string_dtype(dataset.dtype) else dataset[()]


def _clock(path: Path, series: h5py.Group) -> Clock:
    length = len(series.get("data", ()))
    if "starting_time" in series:
        start = series["starting_time"]
        return Clock(length, float(start.attrs["rate"]), float(np.nan_to_num(start[()])))
    stamps = series.get("timestamps", np.zeros(0))
    steps = np.diff(stamps[:_TIMES_FOR_RATE])
    rate = 1 / np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    return Clock(min(length, len(stamps)), rate, timestamps=partial(_timestamps, path, f"{series.name}/timestamps"))


def _timestamps(path: Path, dataset: str, start: int, stop: int) -> np.ndarray:
    with reading(path, "an NWB file"), h5py.File(path, "r") as file:
        return file[dataset][start:stop]
