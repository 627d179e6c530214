"""Checking that a sorting belongs to a recording, and which part of it the sorting covers.

No file states either reliably, so both are inferred: from the traces at the spike times, and from the times alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.ndimage import maximum_filter1d
from spikeinterface.core import BaseRecording, BaseSorting

from xbar_sort.chip.mapping import samples_in
from xbar_sort.sorting.preprocessing.band_pass import band_pass_sections
from xbar_sort.sorting.preprocessing.traces import read_samples, segment_bounds
from xbar_sort.spikes.trains import Spikes

# A labelled time may lie this far from its spike's peak.
LABEL_REACH_MS = 4.0

_SPIKES_A_UNIT, _SPIKES_TESTED = 16, 96
_SETTLE_MS, _KERNEL_MS = 2.0, 0.5
# At an unrelated time, a snippet passes the test this often.
_CHANCE = 0.1
# A sample is an artefact's beyond this many times its unit's median waveform, and the typical sample.
_ABOVE_WAVEFORM, _ABOVE_TYPICAL = 3.0, 30.0


@dataclass(frozen=True)
class Evidence:
    """Of the ``tested`` spike times, ``hits`` have their unit's waveform in the traces."""

    hits: int
    tested: int

    @property
    def fits(self) -> bool:
        return self.hits >= max(5, self.tested / 2)

    @property
    def is_chance(self) -> bool:
        return self.tested >= 30 and self.hits < self.tested / 4


def spikes_within(sorting: BaseSorting, recording: BaseRecording) -> Spikes:
    """Take the spikes that lie in the recording, in order, with frames counted through its segments.

    A sorting of one segment is taken to be of all segments end to end, as Kilosort sees them.
    """
    bounds, spikes = segment_bounds(recording), sorting.to_spike_vector()
    if sorting.get_num_segments() == 1:
        bounds = bounds[[0, -1]]
    spikes = spikes[spikes["segment_index"] < len(bounds) - 1]
    spikes = spikes[(spikes["sample_index"] >= 0) & (spikes["sample_index"] < np.diff(bounds)[spikes["segment_index"]])]
    labels = Spikes.of(spikes["sample_index"] + bounds[spikes["segment_index"]], spikes["unit_index"])
    return labels[np.argsort(labels.frames, kind="stable")]


def sorted_stretch(frames: np.ndarray, length: int, unlikely: float = 10) -> tuple[int, int]:
    """Infer the first frame that a sorting covers, and the one after its last, as with Kilosort's tmin and tmax.

    ``frames`` are those of all units, in order. A silent start or end of the recording's ``length`` counts as not
    sorted if, at the sorting's mean rate, more than ``unlikely`` spikes would have fallen in it.
    """
    first, stop = int(frames[0]), int(frames[-1]) + 1
    longest_silence = unlikely * (stop - first) / len(frames) if len(frames) > 1 else length
    return first if first > longest_silence else 0, stop if length - stop > longest_silence else length


def sorting_fits_recording(labels: Spikes, recording: BaseRecording) -> Evidence:
    """Test whether the traces show each unit's waveform at its spike times, on a sample from the busiest units."""
    rate, bounds = recording.sampling_frequency, segment_bounds(recording)
    half, sections = samples_in(LABEL_REACH_MS + _SETTLE_MS, rate), band_pass_sections(rate)
    counts, hits, tested = labels.counts(0), 0, 0
    each = max(_SPIKES_A_UNIT, _SPIKES_TESTED // max(1, int(np.count_nonzero(counts))))
    for unit in np.argsort(-counts, kind="stable")[:_SPIKES_TESTED]:
        frames = labels.frames[labels.units == unit]
        segments = np.searchsorted(bounds[:-1], frames, side="right") - 1
        whole = np.flatnonzero((frames - half >= bounds[segments]) & (frames + half < bounds[segments + 1]))
        whole = whole[:: max(1, len(whole) // each)][:each]
        if len(whole) < 2:
            continue
        places = zip(segments[whole].tolist(), (frames - bounds[segments])[whole].tolist(), strict=True)
        snippets = np.array([read_samples(recording, at, frame - half, frame + half) for at, frame in places], float)
        found = _test_snippets(signal.sosfilt(sections, snippets - snippets[:, :1], axis=1), rate)
        hits, tested = hits + found.hits, tested + found.tested
        if tested >= _SPIKES_TESTED:
            break
    return Evidence(hits, tested)


def _test_snippets(snippets: np.ndarray, rate: float) -> Evidence:
    """Count the snippets that match the peak of the others' mean better in its place than at nearly every other lag.

    Artefacts are zeroed first, and a snippet that has one in that place is not tested.
    """
    settle, reach = samples_in(_SETTLE_MS, rate), samples_in(_KERNEL_MS, rate)
    sizes = np.median(np.abs(snippets[:, ::4]), axis=(0, 1))
    sizes = np.maximum(sizes, np.abs(snippets).mean(axis=(0, 1)) / _ABOVE_TYPICAL)
    snippets = snippets / np.where(sizes > 0, sizes, np.inf)
    limit = max(_ABOVE_WAVEFORM * np.abs(np.median(snippets, axis=0)).max(), _ABOVE_TYPICAL)
    spoilt = maximum_filter1d(np.abs(snippets).max(axis=2) > limit, 4 * reach + 1, axis=1)
    snippets[spoilt] = 0
    total, hits, tested = snippets.sum(axis=0), 0, 0
    for snippet, zeroed in zip(snippets, spoilt, strict=True):
        others = total - snippet
        sample, channel = divmod(int(np.abs(others[settle:-reach]).argmax()), others.shape[1])
        start = settle + sample - reach
        if zeroed[start + reach]:
            continue
        tested += 1
        matches = np.correlate(snippet[:, channel], others[start : start + 2 * reach + 1, channel])
        hits += bool(matches[start] > np.quantile(matches, 1 - _CHANCE))
    return Evidence(hits, tested)
