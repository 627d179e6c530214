"""Traces in a ``.npy`` or ``.mat`` file, which says little of what its axes and its rate are."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BinaryRecordingExtractor, NumpyRecording

from xbar_sort.errors import InputError, listed
from xbar_sort.io.matlab import matlab_variables
from xbar_sort.io.recordings.hdf5 import Hdf5Recording
from xbar_sort.io.recordings.raw import MIN_SAMPLING_RATE_HZ, ChannelMajorRecording, checked_rate
from xbar_sort.io.streams import add_note, choose_stream, note_stream

# No probe has this many channels, so a longer axis is time.
_MOST_CHANNELS = 2048
_MAX_SAMPLING_RATE_HZ = 500_000
_RATE_NAMES = {"fs", "sr", "srate", "samplerate", "samplingrate", "samplingfrequency", "samplingfreq"}
_STEP_NAMES = {"dt", "samplinginterval"}


def read_npy(path: Path, sampling_rate: float | None, num_channels: int | None) -> BaseRecording:
    """Open a ``.npy`` file of samples × channels or channels × samples, without loading it."""
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
        offset = file.tell()
    if dtype.kind not in "iuf":
        raise InputError(f"{path} holds {dtype.name}, not real numbers; save the traces as a plain array")
    size, expected = path.stat().st_size, offset + math.prod(shape) * dtype.itemsize
    if size != expected:
        raise InputError(f"{path} has {size:,} bytes and its header says {expected:,}; copy or save it again")
    time_axis = _time_axis(path, shape, num_channels)
    if sampling_rate is None:
        raise InputError(f"{path} does not state its sampling rate; add --sampling-rate")
    rate, width = checked_rate(sampling_rate), math.prod(shape) // shape[time_axis]
    if time_axis == fortran_order:
        recording = BinaryRecordingExtractor([path], rate, dtype, num_channels=width, file_offset=offset)
    else:
        recording = ChannelMajorRecording(path, rate, dtype.str, width, offset)
    note_stream(recording, "NumPy", f"an array of shape {shape}", [])
    return recording


def read_mat(path: Path, sampling_rate: float | None, num_channels: int | None, stream: str | None) -> BaseRecording:
    """Open the variable `stream` of a MATLAB file, or else the only one that is not far shorter than the longest."""
    with matlab_variables(path) as variables:
        lengths = {name: max(array.shape) for name, array in variables.items() if array.size > 1}
        long = [name for name, length in lengths.items() if 10 * length > max(lengths.values())]
        name = choose_stream(path, lengths, long, stream)
        traces, stated = variables[name], _stated_rates(variables)
        time_axis = _time_axis(path, traces.shape, num_channels)
        rate, origin = _rate(path, stated, sampling_rate)
        if isinstance(traces, np.ndarray):
            traces = traces.T if time_axis else traces
            recording = NumpyRecording([traces.reshape(len(traces), -1)], rate)
        else:
            channels = range(traces.size // traces.shape[time_axis])
            recording = Hdf5Recording(path, traces.name, rate, channels, time_axis)
    note_stream(recording, "MATLAB", name, long)
    if origin:
        add_note(recording, origin)
    return recording


def _time_axis(path: Path, shape: tuple[int, ...], num_channels: int | None) -> int:
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(f"the array in {path} has shape {shape}; save it as samples × channels")
    sides = (*shape, 1)[:2]
    if num_channels is None:
        axes = [axis for axis in (0, 1) if sides[1 - axis] == 1 or sides[axis] > _MOST_CHANNELS]
        fix = "add --num-channels"
    else:
        axes = [axis for axis in (0, 1) if sides[1 - axis] == num_channels]
        fix = f"exactly one axis must have the length of --num-channels, {num_channels}"
    if len(axes) != 1 or axes[0] >= len(shape):
        raise InputError(f"cannot tell which axis of the {shape} array in {path} is time; {fix}")
    return axes[0]


def _stated_rates(variables: dict[str, Any]) -> dict[str, float]:
    """Collect the sampling rates, in Hz, that variables such as ``fs`` or ``dt`` state.

    A time step may be in seconds or in milliseconds, and only one of the two can give a plausible rate.
    """
    rates = {}
    for name, array in variables.items():
        key = name.rpartition(".")[2].lower().replace("_", "")
        if array.size == 1 and key in _RATE_NAMES | _STEP_NAMES and (value := np.asarray(array).item()) > 0:
            for rate in [value] if key in _RATE_NAMES else [1 / value, 1000 / value]:
                if MIN_SAMPLING_RATE_HZ < rate <= _MAX_SAMPLING_RATE_HZ:
                    rates[name] = round(float(rate), 3)
    return rates


def _rate(path: Path, stated: dict[str, float], given: float | None) -> tuple[float, str]:
    """Return the sampling rate to use, and a note on where it came from."""
    claims = listed(f"{name} gives {rate:g} Hz" for name, rate in stated.items())
    if given is not None:
        agreed = all(math.isclose(rate, given, rel_tol=1e-4) for rate in stated.values())
        return checked_rate(given), "" if agreed else f"--sampling-rate overrides the file, where {claims}"
    if not stated:
        raise InputError(f"{path} does not state its sampling rate; add --sampling-rate")
    if not math.isclose(min(stated.values()), max(stated.values()), rel_tol=1e-4):
        raise InputError(f"{path} states several sampling rates: {claims}; add --sampling-rate")
    return min(stated.values()), f"the rate is the file's, where {claims}; --sampling-rate overrides it"
