"""Removal of bad channels, flat intervals and artefacts from the calibration data, before anything is estimated."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, binary_propagation, maximum_filter1d

from xbar_sort.chip.mapping import samples_in
from xbar_sort.sorting.preprocessing.artefacts import Timing, find_large_spikes, find_pulses, find_triggers
from xbar_sort.sorting.preprocessing.blanking import extremes
from xbar_sort.sorting.preprocessing.gaps import MISSING
from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.waveforms import noise_levels

PIECE_MS = 5.0
# A piece is flat if its peak-to-peak range is under this fraction of its channel's or the median channel's.
FLAT_SHARE = 1e-3
# Below this share of the loudest pieces, a peak-to-peak range is only a filter's rounding error.
_ROUNDING = 1e-6
# A channel is unusable if it is flat, or carries artefacts, for these shares of the time that others do not.
_MOST_FLAT, _MOST_SPOILT = 0.2, 0.5
# A channel with this many times the median channel's peak-to-peak range is saturating or disconnected.
_WILD = 10.0
# A spike-free piece has a peak-to-peak range of about this many σ.
_SPAN_DEVIATIONS = 4.5
# An artefact exceeds this many times the usual peak of half a second, and the largest known spike.
_ABOVE_USUAL, _ABOVE_KNOWN = 5.0, 3.0
_PIECES_A_PERIOD = 100
# Artefacts that come in most periods set that usual peak. They are recognised by amplitude: a multiple of the largest
# known spike and of the noise, or with none known, of the smaller events and of the noise.
_FAR_ABOVE_KNOWN, _FAR_ABOVE_EVENTS = (8.0, 100.0), (20.0, 200.0)
_EVENT_DEVIATIONS = 6.0
# An artefact lasts for as long as its channel peaks at this many times what it usually does.
_TAIL = 2.0
# Where some channels are blanked all are, unless that would take more than this share of the time.
_MOST_SHARED = 0.3
_LABEL_REACH_PIECES = 1
# With fewer labels than this, a unit's size may be that of an artefact which they fell on.
_TELLING_LABELS = 5
# A gap is cut out with this margin, and a label this close to a gap or a pulse is dropped.
_EDGE_MS = 0.5
_IN_TIME = np.ones((3, 1), bool)


@dataclass(frozen=True)
class Cleaned:
    """The outcome of cleaning.

    ``usable`` masks the good channels, and ``blank`` the (pieces, channels) that were zeroed. A piece has ``size``
    samples. ``cut`` masks the samples in and beside gaps and pulses.
    """

    usable: np.ndarray
    blank: np.ndarray
    size: int
    cut: np.ndarray
    artefact_s: float

    def clear_of_blanks(self, labels: Spikes) -> Spikes:
        """Keep the labelled spikes at whose times at least half of the usable channels were not blanked."""
        labels = labels[~self.cut[np.minimum(labels.frames, len(self.cut) - 1)]]
        spoilt = np.append(2 * self.blank[:, self.usable].sum(axis=1) > self.usable.sum(), False)
        return labels[~spoilt[np.minimum(labels.frames // self.size, len(spoilt) - 1)]]


def clean_traces(
    traces: np.ndarray, timing: Timing, distances: np.ndarray, labels: Spikes | None, known_peak: float
) -> Cleaned:
    """Zero bad channels, flat intervals, gaps, pulses and other artefacts, in place.

    No spike of ``labels``, or of up to ``known_peak``, is taken for an artefact, however rare its unit is.
    """
    rate = timing.rate
    size, edge = min(samples_in(PIECE_MS, rate), len(traces)), 2 * samples_in(_EDGE_MS, rate) + 1
    gaps = maximum_filter1d(traces[:, 0] == MISSING, edge)
    traces[gaps] = 0
    lows, highs = extremes(traces, size)
    spans, peaks = highs - lows, np.maximum(highs, -lows)
    usual = _quantile_where(spans, spans > _ROUNDING * np.quantile(spans, 0.9, axis=0), 0.5)
    flat = spans <= FLAT_SHARE * np.maximum(usual, np.median(usual))
    running = ~flat.all(axis=1)
    usable = flat[running].sum(axis=0) < _MOST_FLAT * running.sum()
    if not usable.any():
        traces[:] = 0
        return Cleaned(usable, np.ones_like(flat), size, gaps, 0.0)
    # A low quantile, since a channel with a large, busy unit has a wide range in many pieces.
    floors = _quantile_where(spans, ~flat, 0.2)
    if usable.sum() > 2:
        usable &= floors <= _WILD * np.median(floors[usable])

    noise = float(np.median(floors[usable])) / _SPAN_DEVIATIONS
    for channel in np.flatnonzero(find_triggers(traces, (lows, highs), size, noise, timing, distances, known_peak)):
        usable[channel] &= labels is not None and _is_labelled(traces[:, channel], labels)
    # Pulses are cut out to the sample, as whole pieces would leave nothing between frequent ones.
    pulses = find_pulses(traces, noise_levels(traces) * usable, timing, distances, labels, known_peak)
    if pulses.any():
        traces[pulses] = 0
        peaks = np.abs(extremes(traces, size)).max(axis=0)

    peaks[flat | ~usable] = 0
    if labels is not None:
        known_peak = max(known_peak, _labelled_peak(peaks.max(axis=1), labels, size, noise))
    limit = _artefact_limit(peaks.max(axis=1)[running], known_peak, noise)
    artefacts = (peaks > limit) & ~find_large_spikes(traces, peaks, limit, size, noise, timing)[:, None]
    if artefacts.any():
        raised = peaks > _TAIL * _quantile_where(peaks, peaks > 0, 0.5)
        artefacts = binary_propagation(artefacts, _IN_TIME, artefacts | raised)
    # An artefact that is huge on most channels is likely to be there on the rest.
    everywhere = artefacts.sum(axis=1) > usable.sum() / 2
    blank = binary_dilation(artefacts | flat | everywhere[:, None], _IN_TIME)
    shared = blank[:, usable].all(axis=1)
    usable &= blank[~shared].sum(axis=0) <= _MOST_SPOILT * np.count_nonzero(~shared)
    # A spike that lacks a channel would spoil its unit's mean, or be learnt as another unit.
    partly = blank[:, usable].any(axis=1)
    if np.count_nonzero(partly & ~shared) <= _MOST_SHARED * np.count_nonzero(~shared):
        blank |= partly[:, None]
    blank |= ~usable
    for piece in np.flatnonzero(blank.any(axis=1)):
        traces[piece * size : (piece + 1) * size if piece < len(blank) - 1 else None, blank[piece]] = 0
    tail = traces[len(blank) * size :]
    tail[:, np.abs(tail).max(axis=0, initial=0) > limit] = 0
    spoilt = np.count_nonzero(artefacts[:, usable].any(axis=1)) * size + np.count_nonzero(pulses)
    return Cleaned(usable, blank, size, maximum_filter1d(gaps | pulses, edge), float(spoilt / rate))


def _quantile_where(values: np.ndarray, kept: np.ndarray, share: float) -> np.ndarray:
    """Return each channel's quantile of the ``kept`` values (pieces, channels), or 0 if none is kept."""
    ordered = np.sort(np.where(kept, values, np.inf), axis=0)
    chosen = ordered[(share * kept.sum(axis=0)).astype(np.int64), np.arange(values.shape[1])]
    return np.where(kept.any(axis=0), chosen, 0)


def _artefact_limit(largest: np.ndarray, known_peak: float, noise: float) -> float:
    """Return the amplitude above which a peak is an artefact. ``largest`` is each piece's peak over all channels."""
    periods = np.array_split(largest, max(min(5, len(largest)), len(largest) // _PIECES_A_PERIOD))
    rare = max(_ABOVE_USUAL * float(np.median([period.max() for period in periods])), _ABOVE_KNOWN * known_peak)
    spike, (times_spike, times_noise) = known_peak, _FAR_ABOVE_KNOWN
    if not known_peak:
        middle = largest[1:-1]
        events = middle[(middle >= np.maximum(largest[:-2], largest[2:])) & (middle > _EVENT_DEVIATIONS * noise)]
        spike, (times_spike, times_noise) = float(np.quantile(events, 0.25)) if len(events) else 0.0, _FAR_ABOVE_EVENTS
    return min(rare, max(times_spike * spike, times_noise * noise))


def _is_labelled(trace: np.ndarray, labels: Spikes) -> bool:
    """Whether a channel's large peaks are the spikes of a labelled unit, however much they look like a trigger."""
    sizes = np.abs(trace)
    hits = maximum_filter1d(sizes, 5)[np.minimum(labels.frames, len(trace) - 1)] > 0.5 * sizes.max()
    counts = np.bincount(labels.units)
    return bool(((counts >= 5) & (np.bincount(labels.units, hits) > 0.9 * counts)).any())


def _labelled_peak(largest: np.ndarray, labels: Spikes, size: int, noise: float) -> float:
    """Return the largest, over units, of the median peak amplitude around a unit's labelled spikes."""
    around = labels.frames[:, None] // size + np.arange(-_LABEL_REACH_PIECES, _LABEL_REACH_PIECES + 1)
    peaks, counts = largest[np.clip(around, 0, len(largest) - 1)].max(axis=1, initial=0), labels.counts(0)
    units = np.flatnonzero(counts)
    sizes = np.array([np.median(peaks[labels.units == unit]) for unit in units])
    believed = (counts[units] >= _TELLING_LABELS) | (sizes <= _FAR_ABOVE_EVENTS[1] * noise)
    return float(sizes[believed].max(initial=0))
