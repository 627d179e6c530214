"""Refusing templates, sortings and programs that do not fit the recording."""

import re

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, Templates

from xbar_sort.errors import InputError
from xbar_sort.sorting.preprocessing.traces import segment_bounds
from xbar_sort.spikes.trains import Spikes

_RATE_TOLERANCE = 1e-3


def same_rate(rate: float, recording: BaseRecording) -> bool:
    """Tell whether ``rate`` is the recording's, within the tolerance of two acquisition clocks."""
    return abs(rate / recording.sampling_frequency - 1) <= _RATE_TOLERANCE


def check_rate(rate: float, recording: BaseRecording, what: str, fix: str) -> None:
    if not same_rate(rate, recording):
        raise InputError(
            f"the {what} at {rate:g} Hz and the recording at {recording.sampling_frequency:g} Hz; "
            f"{fix}, or correct the recording's sampling rate"
        )


def checked_labels(sorting: BaseSorting, recording: BaseRecording) -> Spikes:
    """Check that a sorting fits the recording, and return its spikes in order, with frames counted through segments."""
    check_rate(sorting.sampling_frequency, recording, "sorting is", "give a sorting of this recording")
    bounds = segment_bounds(recording)
    if sorting.get_num_segments() >= len(bounds):
        raise InputError(
            f"the sorting has {sorting.get_num_segments()} segments and the recording {len(bounds) - 1}; "
            "give a sorting of this recording"
        )
    spikes = sorting.to_spike_vector()
    if not len(spikes):
        raise InputError("the sorting holds no spike to make a template from; give another, or none to learn them")
    frames, segments = spikes["sample_index"], spikes["segment_index"]
    lengths = np.diff(bounds)[segments]
    outside = np.flatnonzero((frames < 0) | (frames > lengths))
    if len(outside):
        raise InputError(
            f"the sorting has a spike at sample {frames[outside[-1]]}, outside the recording's "
            f"{lengths[outside[-1]]} samples; give a sorting of this recording, or cut it with frame_slice"
        )
    labels = Spikes.of(frames + bounds[segments], spikes["unit_index"])
    return labels[np.argsort(labels.frames, kind="stable")]


def checked_waveforms(templates: Templates) -> np.ndarray:
    """Check the templates, and return them as a dense array (units, samples, channels)."""
    if not templates.num_units:
        raise InputError("the templates hold no unit; give others, or none to learn them")
    if len({str(unit_id) for unit_id in templates.unit_ids}) < templates.num_units:
        raise InputError("two templates have the same unit id; give each its own")
    if not 0 <= templates.nbefore < templates.num_samples:
        raise InputError(
            f"the templates' nbefore is {templates.nbefore}, outside their {templates.num_samples} samples; "
            "set it to the sample of the spike time"
        )
    waveforms = np.asarray(templates.get_dense_templates(), np.float32)
    if not np.isfinite(waveforms).all():
        unit, sample, channel = np.argwhere(~np.isfinite(waveforms))[0]
        raise InputError(
            f"the template of unit {templates.unit_ids[unit]} is not a number at sample {sample} of channel "
            f"{templates.channel_ids[channel]}; drop that unit with select_units"
        )
    if not waveforms.any():
        raise InputError("every template is zero; give others, or none to learn them")
    return waveforms


def channel_order(ids: np.ndarray, recording: BaseRecording, what: str, exact: bool = False) -> np.ndarray:
    """Find each of the recording's channels among ``ids``: by id, or by order if one side's ids only count from 0.

    Unless ``exact``, named channels that the recording lacks are passed over.
    """
    theirs, ours = [str(item) for item in ids], [str(item) for item in recording.channel_ids]
    unnamed = counts_from_zero(theirs) or counts_from_zero(ours)
    if set(ours) == set(theirs) or (set(ours) < set(theirs) and not unnamed and not exact):
        return np.array([theirs.index(item) for item in ours])
    if len(ours) != len(theirs):
        raise InputError(
            f"the recording has {len(ours)} channels and the {what} {len(theirs)}; select the same channels in "
            "both, as --probe does"
        )
    if not unnamed:
        missing = next(item for item in ours if item not in theirs)
        raise InputError(f"the recording's channel {missing} is not in the {what}; give both the same channel ids")
    return np.arange(len(ours))


def canonical_order(ids: np.ndarray) -> np.ndarray:
    """Sort the channels by id, in natural order, so that their order in a file changes no spike."""

    def key(index: int) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]+)", str(ids[index]))
        return [int(part) if place % 2 else part for place, part in enumerate(parts)], str(ids[index])

    return np.array(sorted(range(len(ids)), key=key), np.int64)


def counts_from_zero(ids: list[str]) -> bool:
    return ids == [str(index) for index in range(len(ids))]
