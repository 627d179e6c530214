"""The clock that a file keeps, as opposed to the count of its samples.

A file may start at some time other than zero, and may pause. The sorter ignores both and counts samples. The readers
put the file's clock on the recording, and `file_times` turns sample indices into times on it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from xbar_sort.errors import InputError
from xbar_sort.io.reading import reading
from xbar_sort.io.streams import add_warning

_TIMES_PER_READ = 2**20
# One lost sample doubles a step. Rounding alone stretches the usual step by less.
_GAP_STEPS = 1.9


def file_times(recording: BaseRecording, segment_indices: ArrayLike, sample_indices: ArrayLike) -> np.ndarray | None:
    """Give the times of samples on the file's own clock.

    Parameters
    ----------
    recording
        Any recording, also after a selection of channels. Stored timestamps are read a block at a time.
    segment_indices, sample_indices
        For each sample, its segment and its index within that segment, in any order.

    Returns
    -------
    numpy.ndarray or None
        Seconds, as float64. None if every segment's clock is the sample index divided by the sampling rate.
    """
    segments = range(recording.get_num_segments())
    if not any(recording.has_time_vector(segment) or recording.get_start_time(segment) for segment in segments):
        return None
    segment_of, samples = np.broadcast_arrays(np.asarray(segment_indices), np.asarray(sample_indices, np.int64))
    times = np.full(samples.shape, np.nan)
    for segment in np.unique(segment_of).tolist():
        chosen, length = samples[segment_of == segment], recording.get_num_samples(segment)
        if chosen.min() < 0 or chosen.max() >= length:
            raise IndexError(f"a sample index is outside segment {segment}, which has {length} samples")
        if recording.has_time_vector(segment):
            found = _gather(lambda start, stop, at=segment: recording.get_times(at, start, stop), chosen)
        else:
            found = recording.get_start_time(segment) + chosen / recording.sampling_frequency
        times[segment_of == segment] = found
    return times


def _gather(read: Any, indices: np.ndarray) -> np.ndarray:
    """Look up `indices` with ``read(start, stop)``, never reading more than one block at once."""
    order, times = np.argsort(indices), np.empty(len(indices))
    for part in np.split(order, 1 + np.flatnonzero(np.diff(indices[order] // _TIMES_PER_READ))):
        if len(part):
            first, last = int(indices[part[0]]), int(indices[part[-1]])
            times[part] = read(first, last + 1)[indices[part] - first]
    return times


@dataclass(frozen=True)
class StoredTimes:
    """A timestamp for each sample, left on disk. It stands in for the array of a SpikeInterface time vector.

    Attributes
    ----------
    file_path
        An HDF5 file if there is a `dataset`, and otherwise a ``.npy`` file.
    ticks_per_s
        What a stored value is divided by to give seconds.
    """

    file_path: str
    dataset: str | None = None
    ticks_per_s: float = 1.0
    ndim = 1
    dtype = np.dtype(np.float64)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the stored array, unread and in its own type."""
        with reading(Path(self.file_path), "timestamps"):
            if self.dataset is None:
                yield np.load(self.file_path, mmap_mode="r", allow_pickle=False)
            else:
                with h5py.File(self.file_path, "r") as file:
                    yield file[self.dataset]

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        with self.opened() as stored:
            return len(stored)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, slice):
            indices = np.asarray(key)
            indices = np.where(indices < 0, indices + len(self), indices)
            return _gather(lambda start, stop: self[start:stop], indices.ravel()).reshape(indices.shape)[()]
        with self.opened() as stored:
            return np.asarray(stored[key], np.float64) / self.ticks_per_s

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


@dataclass(frozen=True)
class Timing:
    """What a pass through the timestamps found. A gap is a pause, a step back or a time that is not a number."""

    rate: float
    num_gaps: int
    first_gap_sample: int
    missing_s: float
    is_uniform: bool


def survey_times(times: StoredTimes, most: int | None = None) -> Timing:
    """Measure the sampling rate between the gaps, and count the gaps, in all timestamps or in the first `most`."""
    num_steps, span, num_gaps, first_gap, gap_span = 0, 0.0, 0, 0, 0.0
    with times.opened() as stored:
        length = min(len(stored), most or len(stored))
        usual = 0.0
        for start in range(0, length - 1, _TIMES_PER_READ):
            block = stored[start : min(start + _TIMES_PER_READ + 1, length)]
            steps = np.diff(block.astype(np.float64))
            if not usual and (steps > 0).any():
                # Coarsely rounded times repeat, so steps of zero say nothing of the usual one.
                usual = float(np.median(steps[steps > 0]))
            # Late in a recording, float32 is coarser than a sample.
            slack = np.spacing(np.abs(block[1:])) if block.dtype.kind == "f" else 0
            regular = (steps >= 0) & (steps < _GAP_STEPS * usual + slack)
            if not num_gaps and not regular.all():
                first_gap = start + 1 + int(regular.argmin())
            num_steps, span = num_steps + int(regular.sum()), span + float(steps[regular].sum())
            num_gaps, gap_span = num_gaps + int((~regular).sum()), gap_span + float(np.nansum(steps[~regular]))
    if not span > 0:
        raise InputError(f"the timestamps in {times.file_path} do not advance, so it has no sampling rate")
    rate = round(num_steps * times.ticks_per_s / span, 3)
    is_uniform = not num_gaps and all(
        np.abs(times[start : start + _TIMES_PER_READ] - expected).max() < 0.5 / rate
        for start in range(0, length, _TIMES_PER_READ)
        for expected in [times[0] + np.arange(start, min(start + _TIMES_PER_READ, len(times))) / rate]
    )
    return Timing(rate, num_gaps, first_gap, gap_span / times.ticks_per_s - num_gaps / rate, is_uniform)


def warn_of_gaps(recording: BaseRecording, name: str, timing: Timing) -> None:
    """Warn if the timestamps of the stream or file `name` have gaps."""
    if timing.num_gaps:
        add_warning(
            recording,
            f"{name} has gaps in its timestamps ({timing.num_gaps:,}, of {timing.missing_s:g} s in all, the first at "
            f"sample {timing.first_gap_sample:,}); time_s counts samples, so from there on it is not the file's clock",
        )


class ClockedRecording(BaseRecording):
    """A recording on another clock. Unlike ``set_times``, it keeps the timestamps on disk, also when it is copied.

    Parameters
    ----------
    clocks
        For each segment, its start in seconds, or the fields of a `StoredTimes`.
    """

    def __init__(self, recording: BaseRecording, clocks: Sequence[float | dict[str, Any]]) -> None:
        super().__init__(recording.sampling_frequency, recording.channel_ids, recording.get_dtype())
        recording.copy_metadata(self, only_main=False)
        for segment, clock in zip(recording.segments, clocks, strict=True):
            self.add_recording_segment(_ClockedSegment(segment, recording.sampling_frequency, clock))
        self._parent = recording
        self._kwargs = {"recording": recording, "clocks": list(clocks)}


class _ClockedSegment(BaseRecordingSegment):
    def __init__(self, segment: BaseRecordingSegment, rate: float, clock: float | dict[str, Any]) -> None:
        times = {"time_vector": StoredTimes(**clock)} if isinstance(clock, dict) else {"t_start": clock}
        super().__init__(sampling_frequency=rate, **times)
        self._segment = segment

    def get_num_samples(self) -> int:
        return self._segment.get_num_samples()

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        return self._segment.get_traces(start_frame, end_frame, channel_indices)
