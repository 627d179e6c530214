"""NWB files in HDF5. pynwb need not be installed."""

import warnings
from pathlib import Path

import h5py
import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.nwbextractors import NwbRecordingExtractor

from xbar_sort.errors import XbarWarning
from xbar_sort.io.probes.geometry import place_channels
from xbar_sort.io.recordings.hdf5 import Hdf5Recording
from xbar_sort.io.streams import SPIKE_BAND_RATE_HZ, choose_stream, note_stream

_TIMES_READ = 1_000_000


def is_nwb(path: Path) -> bool:
    if path.suffix.lower() == ".nwb":
        return True
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "nwb_version" in file.attrs


def read_nwb(path: Path, stream: str | None) -> BaseRecording:
    """One ``ElectricalSeries``. Acquired traces are preferred to processed ones."""
    names = NwbRecordingExtractor.fetch_available_electrical_series_paths(path)
    with h5py.File(path, "r") as file:
        timing = {name: _timing(file[name]) for name in names}
    fast = [name for name in names if timing[name][0] >= SPIKE_BAND_RATE_HZ and "/LFP/" not in name]
    acquired = [name for name in fast if name.startswith("acquisition/")]
    name = choose_stream(path, names, acquired or fast, stream)
    rate, has_gaps = timing[name]
    if has_gaps:
        message = f"{name} in {path} has gaps in its timestamps; spike times count samples, not that clock"
        warnings.warn(message, XbarWarning, stacklevel=2)
    source = NwbRecordingExtractor(path, electrical_series_path=name, load_channel_properties=False)
    recording = Hdf5Recording(path, f"{name}/data", rate, source.channel_ids.tolist())
    shape = recording.get_traces(end_frame=1).shape
    if shape[1:] != (source.get_num_channels(),):
        raise ValueError(f"{name} is not samples × {source.get_num_channels()} electrodes")
    recording.set_channel_gains(source.get_channel_gains())
    recording.set_channel_offsets(source.get_channel_offsets())
    note_stream(recording, "NWB", name, names)
    if source.has_probe():
        place_channels(recording, source.get_channel_locations(), source.get_channel_groups())
    return recording


def _timing(series: h5py.Group) -> tuple[float, bool]:
    """The rate, and whether there are gaps. The median step is no measure of it when times are rounded."""
    if "starting_time" in series:
        return float(series["starting_time"].attrs["rate"]), False
    steps = np.diff(series["timestamps"][:_TIMES_READ].astype(np.float64))
    regular = steps < 1.9 * np.median(steps)
    return round(float(1 / steps[regular].mean()), 3), not regular.all()
