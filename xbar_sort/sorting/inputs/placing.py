"""Turning spike times from an NWB file or a table into a sorting of the recording.

Seconds may count from the first sample, or be on the acquisition system's clock, and no file says which. Each reading
is tested against the traces. A wrong one would give a plausible and wrong score, so none is taken on trust.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.sortings.spike_times import Clock, SpikeTimes
from xbar_sort.io.sortings.spike_vectors import build_sorting
from xbar_sort.sorting.inputs.provenance import Evidence, sorting_fits_recording, spikes_within
from xbar_sort.sorting.preprocessing.traces import segment_bounds

# A file's clock is that of these traces if its rate is this close, even when it is measured from rounded timestamps.
_SAME_RATE = 0.1
# Two readings whose spikes all lie within this of each other are the same one.
_SAME_TIME_S = 1e-4
# Under any refractory period.
_MIN_INTERVAL_S = 5e-4


def place_spikes(spikes: SpikeTimes, recording: BaseRecording) -> BaseSorting:
    """Find each spike's sample in the recording. Spikes outside it are left out, with a warning.

    Raises
    ------
    InputError
        If the traces do not show the spikes at those samples, or cannot tell which clock is meant.
    """
    if not len(spikes.times):
        raise InputError(f"{spikes.name} holds no spike; give a sorting of this recording")
    _check_intervals(spikes, recording.sampling_frequency)
    readings: list[np.ndarray] = []
    for frames in _readings(spikes, recording):
        near = _SAME_TIME_S * recording.sampling_frequency
        if (frames >= 0).any() and not any(np.abs(frames - other).max() <= near for other in readings):
            readings.append(frames)
    tested = [_tested(spikes, frames, recording) for frames in readings]
    fitting = [sorting for sorting, evidence in tested if evidence.fits]
    if len(tested) == 1 and (readings[0] >= 0).all():
        # With nothing else in doubt, it is enough that the traces do not contradict the times.
        fitting = [sorting for sorting, evidence in tested if evidence.tested and not evidence.is_chance]
    if len(fitting) > 1:
        raise InputError(
            f"the times in {spikes.name} fit the recording on more than one clock; give a table with a column "
            "sample_index, counted from the recording's first sample"
        )
    if not fitting:
        unit = "samples" if spikes.in_samples else "s"
        raise InputError(
            f"the spikes of {spikes.name}, from {spikes.times.min():.6g} to {spikes.times.max():.6g} {unit}, do not "
            f"show in this recording of {recording.get_total_samples() / recording.sampling_frequency:.6g} s; check "
            "that they are of this recording, their unit of time, and that they count from its first sample"
        )
    if outside := len(spikes.times) - fitting[0].count_total_num_spikes():
        message = f"{outside:,} of the {len(spikes.times):,} spikes of {spikes.name} lie outside the recording"
        warnings.warn(f"{message}, and are left out", XbarWarning, stacklevel=2)
    return fitting[0]


def _check_intervals(spikes: SpikeTimes, rate: float) -> None:
    """Refuse seconds that were taken for a smaller unit. Such spikes overlap so much that they would seem to fit."""
    order = np.lexsort((spikes.times, spikes.unit_indices))
    steps = np.diff(spikes.times[order])[np.diff(spikes.unit_indices[order]) == 0] / (rate if spikes.in_samples else 1)
    if (steps > 0).sum() > 1 and (usual_s := np.median(steps[steps > 0])) < _MIN_INTERVAL_S:
        raise InputError(
            f"the units of {spikes.name} would fire every {1000 * usual_s:.2g} ms, which no neuron does; "
            "check their unit of time"
        )


def _readings(spikes: SpikeTimes, recording: BaseRecording) -> Iterator[np.ndarray]:
    """Yield the spikes' frames, counted through the segments and -1 if outside, for each clock that may be meant."""
    bounds, rate, segments = segment_bounds(recording), recording.sampling_frequency, spikes.segment_indices
    lengths = np.diff(bounds).tolist()

    def on(clocks: list[Clock]) -> np.ndarray:
        frames = np.full(len(spikes.times), -1)
        for segment, clock in enumerate(clocks):
            samples = clock.samples_at(spikes.times)
            mine = (samples >= 0) & (frames < 0 if segments is None else segments == segment)
            frames[mine] = bounds[segment] + samples[mine]
        return np.where(frames < bounds[-1], frames, -1)

    if not spikes.in_samples:
        yield from (on([clock]) for clock in spikes.clocks if abs(clock.rate / rate - 1) < _SAME_RATE)
        own = [_clock_of(recording, segment) for segment in range(len(lengths))]
        if any(clock.start_s or clock.timestamps for clock in own):
            yield on(own)
    # With no segment named, the segments are taken end to end.
    counted = [int(bounds[-1])] if segments is None else lengths
    yield on([Clock(length, 1.0 if spikes.in_samples else rate) for length in counted])


def _clock_of(recording: BaseRecording, segment: int) -> Clock:
    length, rate = recording.get_num_samples(segment), recording.sampling_frequency
    if recording.has_time_vector(segment):
        return Clock(length, rate, timestamps=partial(recording.get_times, segment))
    return Clock(length, rate, float(recording.get_start_time(segment) or 0))


def _tested(spikes: SpikeTimes, frames: np.ndarray, recording: BaseRecording) -> tuple[BaseSorting, Evidence]:
    bounds, inside = segment_bounds(recording), frames >= 0
    segments = np.searchsorted(bounds, frames[inside], "right") - 1
    sorting = build_sorting(
        segments,
        frames[inside] - bounds[segments],
        spikes.unit_indices[inside],
        unit_ids=spikes.unit_ids,
        sampling_frequency=recording.sampling_frequency,
        num_segments=len(bounds) - 1,
    )
    return sorting, sorting_fits_recording(spikes_within(sorting, recording), recording)
