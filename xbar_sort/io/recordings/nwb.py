"""NWB files in HDF5. pynwb need not be installed."""

from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.nwbextractors import NwbRecordingExtractor

from xbar_sort.io.probes.geometry import place_channels
from xbar_sort.io.recordings.clock import ClockedRecording, StoredTimes, survey_times, warn_of_gaps
from xbar_sort.io.recordings.hdf5 import Hdf5Recording
from xbar_sort.io.streams import SPIKE_BAND_RATE_HZ, add_note, add_warning, choose_stream, note_stream

_ELECTRODES = "general/extracellular_ephys/electrodes"
_AXES = ("rel_x", "rel_y", "rel_z")
# Enough to tell a spike band from a field potential.
_TIMES_TO_CHOOSE_BY = 10_000


def is_nwb(path: Path) -> bool:
    """Tell an NWB file by its suffix, or else by the version that its HDF5 root states."""
    if path.suffix.lower() == ".nwb":
        return True
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "nwb_version" in file.attrs


def read_nwb(path: Path, stream: str | None, probe: str | Path | None = None) -> BaseRecording:
    """Open one ``ElectricalSeries``, preferring acquired traces to processed ones.

    If a `probe` is to be applied afterwards, the file's own electrode positions are not looked at.
    """
    names = NwbRecordingExtractor.fetch_available_electrical_series_paths(path)
    with h5py.File(path, "r") as file:
        fast = [name for name in names if "/LFP/" not in name and _is_fast(path, file[name])]
        acquired = [name for name in fast if name.startswith("acquisition/")]
        name = choose_stream(path, names, acquired or fast, stream)
        series = file[name]
        # SpikeInterface's extractor cannot open a file whose positions it cannot make a probe of.
        electrodes = _electrodes(file, series)
        ids = electrodes.get("channel_name", electrodes["id"]).tolist()
        if (*series["data"].shape, 1)[1] != len(ids) or series["data"].ndim > 2:
            raise ValueError(f"{name} is not samples × {len(ids)} electrodes")
        recording = _open_series(path, name, series, ids)
        stated = series["data"].attrs
        volts = stated.get("conversion", 1.0) * np.asarray(series.get("channel_conversion", np.ones(len(ids))))
        recording.set_channel_gains(1e6 * volts)
        recording.set_channel_offsets(
            1e6 * (np.zeros(len(ids)) + (stated.get("offset") or electrodes.get("offset", 0)))
        )
    note_stream(recording, "NWB", name, names)
    if probe is None:
        _place_electrodes(recording, electrodes, path)
    return recording


def _stored_times(path: Path, series: h5py.Group) -> StoredTimes:
    return StoredTimes(str(path.absolute()), f"{series.name}/timestamps")


def _is_fast(path: Path, series: h5py.Group) -> bool:
    if "starting_time" in series:
        return bool(series["starting_time"].attrs["rate"] >= SPIKE_BAND_RATE_HZ)
    has_times = len(series.get("timestamps", ())) > 1
    return has_times and survey_times(_stored_times(path, series), _TIMES_TO_CHOOSE_BY).rate >= SPIKE_BAND_RATE_HZ


def _open_series(path: Path, name: str, series: h5py.Group, ids: list) -> BaseRecording:
    """Open the traces on the file's clock, which is a start and a rate, or a timestamp for each sample."""
    if "starting_time" in series:
        start = series["starting_time"]
        traces = Hdf5Recording(path, f"{name}/data", float(start.attrs["rate"]), ids)
        return ClockedRecording(traces, [float(np.nan_to_num(start[()]))])
    times = _stored_times(path, series)
    timing = survey_times(times)
    recording = Hdf5Recording(path, f"{name}/data", timing.rate, ids)
    if len(times) < recording.get_num_samples():
        counts = f"{len(times):,} timestamps for {recording.get_num_samples():,} samples"
        add_warning(recording, f"{name} in {path} has {counts}, so only the sampling rate is taken from them")
    else:
        recording = ClockedRecording(recording, [float(times[0]) if timing.is_uniform else asdict(times)])
    warn_of_gaps(recording, f"{name} in {path}", timing)
    return recording


def _electrodes(file: h5py.File, series: h5py.Group) -> dict[str, np.ndarray]:
    """Read the columns of the electrodes table that bear on a sort, for the channels of `series`."""
    table, rows = file[_ELECTRODES], series["electrodes"][()]
    columns = {name: table[name] for name in ("id", "channel_name", "group_name", "offset", *_AXES) if name in table}
    return {
        name: (column.asstr()[()].astype(str) if h5py.check_string_dtype(column.dtype) else column[()])[rows]
        for name, column in columns.items()
    }


def _place_electrodes(recording: BaseRecording, electrodes: dict[str, np.ndarray], path: Path) -> None:
    """Give the recording the positions within the probe. ``x``, ``y`` and ``z`` locate it in the brain instead."""
    count = recording.get_num_channels()
    positions = np.column_stack([electrodes.get(axis, np.zeros(count)) for axis in _AXES]).astype(np.float64)
    positions[:, np.isnan(positions).all(axis=0)] = 0
    if not positions.any() and not (count == 1 and "rel_x" in electrodes):
        add_note(recording, "NWB: the electrodes have no rel_x, rel_y or rel_z; --probe can give their positions")
        return
    try:
        place_channels(recording, positions, electrodes.get("group_name", np.zeros(count, int)))
    except ValueError as error:
        add_warning(
            recording,
            f"the electrode positions in {path} are left out, since {error}; every channel then counts as next to "
            "every other, so give the geometry with --probe",
        )
