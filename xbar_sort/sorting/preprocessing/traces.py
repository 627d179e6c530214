"""Reading a recording's stored samples, with its segments laid end to end."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.chip.mapping import samples_in
from xbar_sort.errors import InputError

_PIECE_MS = 100.0


def read_samples(recording: BaseRecording, segment: int, start: int, stop: int) -> np.ndarray:
    """Read stored values (samples, channels), and check that they are finite."""
    traces = recording.get_traces(segment_index=segment, start_frame=start, end_frame=stop)
    check_finite(traces, recording.channel_ids, segment, start)
    return traces


def check_finite(traces: np.ndarray, channel_ids: np.ndarray, segment: int, start: int) -> None:
    """Raise `InputError` at the first NaN or infinity in ``traces``, which begin at sample ``start`` of ``segment``."""
    if traces.dtype.kind == "f" and not np.isfinite(traces).all():
        frame, channel = np.argwhere(~np.isfinite(traces))[0]
        raise InputError(
            f"the recording holds {traces[frame, channel]} at sample {start + frame} of channel "
            f"{channel_ids[channel]}, segment {segment}; check the dtype, or blank or drop that part"
        )


def segment_bounds(recording: BaseRecording) -> np.ndarray:
    """Return the start of each segment in the concatenated recording, and the end of the last."""
    return np.cumsum([0, *(recording.get_num_samples(index) for index in range(recording.get_num_segments()))])


def one_segment(recording: BaseRecording, index: int) -> BaseRecording:
    """Select one segment, and leave ``recording`` usable.

    ``select_segments`` takes the segment from its owner, whose lazy reads would fail once the selection is gone.
    """
    selected = recording.select_segments([index])
    recording.segments[index].set_parent_extractor(recording)
    return selected


def in_segments(recording: BaseRecording, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Split an interval of the concatenated segments into a (segment, start, stop) for each segment that it covers."""
    for segment, (first, last) in enumerate(pairwise(segment_bounds(recording).tolist())):
        if max(start, first) < min(stop, last):
            yield segment, max(start, first) - first, min(stop, last) - first


def signal_start(recording: BaseRecording, stop: int) -> int:
    """Return the start of the first piece that is not flat on every channel, or 0 if none is before ``stop``."""
    size = samples_in(_PIECE_MS, recording.sampling_frequency)
    for start in range(0, stop, size):
        piece = read_through(recording, start, min(start + size, stop))
        if (piece != piece[0]).any():
            return start
    return 0


def read_through(recording: BaseRecording, start: int, stop: int) -> np.ndarray:
    """Read stored values (samples, channels) from an interval of the concatenated segments."""
    return np.concatenate([read_samples(recording, *part) for part in in_segments(recording, start, stop)])
