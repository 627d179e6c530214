"""Raw binary recordings: samples with the channels interleaved, and no header."""

import math
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, BinaryRecordingExtractor

from xbar_sort.errors import InputError
from xbar_sort.io.limits import MAX_FILE_CHANNELS

MIN_SAMPLING_RATE_HZ = 1000


def read_raw(
    path: Path,
    sampling_rate: float | None,
    num_channels: int | None,
    dtype: str | None,
    header_bytes: int | None = None,
) -> BaseRecording:
    if sampling_rate is None or num_channels is None or dtype is None:
        flags = {"--sampling-rate": sampling_rate, "--num-channels": num_channels, "--dtype": dtype}
        missing = ", ".join(flag for flag, value in flags.items() if value is None)
        raise InputError(f"{path} is taken for a raw binary, which does not describe itself; add {missing}")
    rate, offset = checked_rate(sampling_rate), header_bytes or 0
    if not 1 <= num_channels <= MAX_FILE_CHANNELS:
        raise InputError(f"--num-channels is {num_channels}; give 1 to {MAX_FILE_CHANNELS}")
    if offset < 0:
        raise InputError(f"--header-bytes is {offset}; give 0 or more")
    samples = sample_type(dtype)
    fix = "check --num-channels, --dtype and --header-bytes, or copy it again if it is truncated"
    check_file_size(path, num_channels, samples, fix, offset)
    return BinaryRecordingExtractor([path], rate, samples, num_channels=num_channels, file_offset=offset)


def checked_rate(sampling_rate: float) -> float:
    if not (math.isfinite(sampling_rate) and sampling_rate >= MIN_SAMPLING_RATE_HZ):
        raise InputError(f"--sampling-rate is {sampling_rate:g}; give it in Hz, as in 30000")
    return float(sampling_rate)


def sample_type(name: str) -> np.dtype:
    """The NumPy type of that name, which must be a number of a stated width."""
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
