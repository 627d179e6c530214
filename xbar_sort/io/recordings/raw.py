"""Raw binary recordings, whose layout the user describes and which is then tested against the samples."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment, BinaryRecordingExtractor

from xbar_sort.errors import InputError
from xbar_sort.io.limits import MAX_FILE_CHANNELS
from xbar_sort.io.recordings.inference.channel_counts import (
    MOST_CHANNELS_TESTED,
    likelier_channel_major_count,
    likelier_interleaving,
)
from xbar_sort.io.recordings.inference.sample_types import likelier_type
from xbar_sort.io.streams import add_warning

MIN_SAMPLING_RATE_HZ = 1000

# The description is tested on a few blocks that are spread through the file. A tiny file says too little.
_NUM_BLOCKS, _BLOCK_FRAMES, _FEWEST_VALUES = 4, 64, 2**13
_TYPE_BLOCK_VALUES, _COUNT_BLOCK_VALUES, _LONG_CHANNEL = 2**16, 2**18, 2**15


def read_raw(
    path: Path,
    sampling_rate: float | None,
    num_channels: int | None,
    dtype: str | None,
    header_bytes: int | None = None,
    layout: str | None = None,
    on_mismatch: str | None = None,
) -> BaseRecording:
    """Open a file of bare samples, and refuse it if another description fits them decisively better.

    The arguments are those of `formats.read_recording`.
    """
    if sampling_rate is None or num_channels is None or dtype is None:
        flags = {"--sampling-rate": sampling_rate, "--num-channels": num_channels, "--dtype": dtype}
        missing = ", ".join(flag for flag, value in flags.items() if value is None)
        raise InputError(f"{path} is taken for a raw binary, which does not describe itself; add {missing}")
    rate, offset, samples = checked_rate(sampling_rate), header_bytes or 0, sample_type(dtype)
    if not 1 <= num_channels <= MAX_FILE_CHANNELS:
        raise InputError(f"--num-channels is {num_channels}; give 1 to {MAX_FILE_CHANNELS}")
    if offset < 0:
        raise InputError(f"--header-bytes is {offset}; give 0 or more")
    if layout not in (None, "interleaved", "channel-major"):
        raise InputError(f"--layout is {layout!r}; give interleaved, or channel-major for one channel after another")
    if on_mismatch not in (None, "refuse", "warn"):
        raise InputError(f"--on-mismatch is {on_mismatch!r}; give refuse or warn")
    channel_major = layout == "channel-major"
    likelier = _likelier_description(path, num_channels, samples, offset, channel_major)
    fix = "check --num-channels, --dtype and --header-bytes, or copy it again if it is truncated"
    check_file_size(path, num_channels, samples, f"its samples suggest {likelier}" if likelier else fix, offset)
    if channel_major:
        recording = ChannelMajorRecording(path, rate, samples.str, num_channels, offset)
    else:
        recording = BinaryRecordingExtractor([path], rate, samples, num_channels=num_channels, file_offset=offset)
    if likelier:
        stated = f"{num_channels} {layout or 'interleaved'} channel{'s' * (num_channels > 1)} of {_type_name(samples)}"
        message = f"{path} does not look like {stated}; its samples suggest {likelier}"
        if on_mismatch != "warn":
            raise InputError(f"{message} (if your description is right, add --on-mismatch warn)")
        add_warning(recording, message)
    return recording


def _likelier_description(path: Path, num_channels: int, dtype: np.dtype, offset: int, channel_major: bool) -> str:
    """Return the options to change if the samples contradict the description, and otherwise an empty text."""
    fewest = max(_FEWEST_VALUES, _BLOCK_FRAMES * num_channels)
    if path.stat().st_size - offset < fewest * dtype.itemsize or num_channels > MOST_CHANNELS_TESTED:
        return ""
    stored, changes = np.memmap(path, np.uint8, "r", offset), []
    interleaved = 1 if channel_major else num_channels
    blocks = _blocks(stored, interleaved, dtype.itemsize, _TYPE_BLOCK_VALUES)
    with np.errstate(all="ignore"):
        # Constants and ramps, as in test files, have no noise to judge by.
        if np.mean(np.diff(blocks.view(dtype), 2) == 0) > 0.95:
            return ""
    likelier, count = likelier_type(blocks, dtype, interleaved), None
    if likelier is None or (likelier.kind != "f" and likelier.itemsize != dtype.itemsize):
        count = _likelier_count(stored, dtype, interleaved)
        # Mixing channels of different offsets can alone make the stated type look wrong.
        if likelier is not None and count and likelier_type(blocks, dtype, count) is None:
            likelier = None
    if likelier is not None:
        dtype, count = likelier, _likelier_count(stored, likelier, interleaved)
        changes.append(f"--dtype {_type_name(dtype)}")
    if channel_major and count != num_channels and len(stored) < _LONG_CHANNEL * num_channels * dtype.itemsize:
        # Short channels repeat their common signal within a block, which can pass for some other interleaving.
        count = None
    if count is not None and count > 1:
        changes += ["--layout interleaved"] * channel_major + [f"--num-channels {count}"] * (count != num_channels)
    elif count == 1 or (channel_major and num_channels > 1):
        values = stored[: len(stored) // dtype.itemsize * dtype.itemsize].view(dtype)
        count = likelier_channel_major_count(values, num_channels)
        changes += [f"--num-channels {count}"] * (count is not None)
        if not channel_major:
            changes.append("--layout channel-major (one channel after another)" + ", or --num-channels 1" * (not count))
    return " ".join(changes)


def _likelier_count(stored: np.ndarray, dtype: np.dtype, stated: int) -> int | None:
    blocks = _blocks(stored, stated, dtype.itemsize, _COUNT_BLOCK_VALUES).view(dtype)
    return likelier_interleaving(blocks, stated, len(stored) // dtype.itemsize)


def _blocks(stored: np.ndarray, num_channels: int, itemsize: int, num_values: int) -> np.ndarray:
    """Copy a few stretches of the bytes. Each starts on the first channel, whatever the width of a sample."""
    unit = 8 * num_channels
    wanted = max(num_values, _BLOCK_FRAMES * num_channels) * itemsize
    count = min(math.ceil(len(stored) / wanted), _NUM_BLOCKS)
    size = min(wanted, len(stored) // count) // 8 * 8
    starts = [(len(stored) * (2 * index + 1) // count - size) // 2 // unit * unit for index in range(count)]
    return np.array([stored[start : start + size] for start in starts])


def _type_name(dtype: np.dtype) -> str:
    return f"'{dtype.str}' (big-endian {dtype.name})" if dtype.str.startswith(">") else dtype.name


class ChannelMajorRecording(BaseRecording):
    """A binary file that holds all the samples of one channel, then all those of the next.

    SpikeInterface's ``BinaryRecordingExtractor`` takes a ``time_axis``, but reads a part of such a file wrongly.
    """

    def __init__(
        self, file_path: str | Path, sampling_frequency: float, dtype: str, num_channels: int, file_offset: int = 0
    ) -> None:
        path = Path(file_path).absolute()
        super().__init__(sampling_frequency, list(range(num_channels)), dtype)
        self.add_recording_segment(_ChannelMajorSegment(path, sampling_frequency, dtype, num_channels, file_offset))
        self._kwargs = {
            "file_path": str(path),
            "sampling_frequency": sampling_frequency,
            "dtype": dtype,
            "num_channels": num_channels,
            "file_offset": file_offset,
        }


class _ChannelMajorSegment(BaseRecordingSegment):
    def __init__(self, path: Path, rate: float, dtype: str, num_channels: int, offset: int) -> None:
        super().__init__(sampling_frequency=rate)
        self._path, self._dtype, self._offset = path, np.dtype(dtype), offset
        self._shape = num_channels, (path.stat().st_size - offset) // (num_channels * self._dtype.itemsize)

    def get_num_samples(self) -> int:
        return self._shape[1]

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        # The file is mapped anew for each read, so that the pages already read do not stay in this process.
        stored = np.memmap(self._path, self._dtype, "r", self._offset, self._shape)[:, start_frame:end_frame]
        return np.array(stored.T if channel_indices is None else stored[channel_indices].T, order="C")


def checked_rate(sampling_rate: float) -> float:
    """Return the rate as a float, refusing one that is too low to be in Hz."""
    if not (math.isfinite(sampling_rate) and sampling_rate >= MIN_SAMPLING_RATE_HZ):
        raise InputError(f"--sampling-rate is {sampling_rate:g}; give it in Hz, as in 30000")
    return float(sampling_rate)


def sample_type(name: str) -> np.dtype:
    """Return the NumPy type of that name, which must be a real number of a stated width."""
    try:
        dtype = np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        dtype = None
    # NumPy takes "int" and "float" for 64 bits, where C and most rigs mean 32.
    if dtype is None or dtype.kind not in "iuf" or not any(letter.isdigit() for letter in str(name)):
        raise InputError(f"{name!r} is not a sample type; use one such as int16, uint16, int32 or float32")
    return dtype


def check_file_size(path: Path, num_channels: int, dtype: np.dtype, fix: str, header_bytes: int = 0) -> None:
    """Raise ``InputError`` unless the file holds a whole number of samples for every channel."""
    size = path.stat().st_size - header_bytes
    frame = num_channels * dtype.itemsize
    if size <= 0:
        raise InputError(f"{path} holds no samples; is it the right file?")
    if size % frame:
        raise InputError(
            f"{path} has {size:,} bytes, which is not a multiple of {frame} "
            f"({num_channels} channels of {dtype.name}); {fix}"
        )
