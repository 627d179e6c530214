"""The calibration data: the part of a recording from which templates, filters and thresholds are estimated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from spikeinterface.core import BaseRecording

from xbar_sort.chip import Chip
from xbar_sort.chip.mapping import samples_in
from xbar_sort.sorting.preprocessing.cleaning import PIECE_MS, clean_traces
from xbar_sort.sorting.preprocessing.front_end import FrontEnd
from xbar_sort.sorting.preprocessing.traces import in_segments, signal_start
from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.waveforms import MEDIAN_OF_NORMAL, noise_levels
from xbar_sort.spikes.windows import Window

DEFAULT_CALIBRATION_S = 30.0
# Calibration traces are held in memory, a few times over: 256 MB of them at most.
MAX_VALUES = 1 << 26
# A unit with fewer labelled spikes than this in those traces is topped up from later in the recording.
_WANTED_SPIKES = 60
_TOP_UP_MS = 12.0
_NEIGHBOURHOOD_UM = 100.0
_MAX_NEIGHBOURS = 16


@dataclass(frozen=True)
class CalibrationData:
    """Calibration traces (samples, channels), as they leave the front end.

    The first ``num_continuous`` samples are the start of the signal. Any others are short pieces around
    later labelled spikes. ``distances`` between channels are all zero if the recording has no geometry.
    """

    traces: np.ndarray
    num_continuous: int
    rate: float
    distances: np.ndarray
    artefact_s: float = 0.0

    @classmethod
    def of_white_noise(cls, rate: float, num_channels: int) -> "CalibrationData":
        """Return a substitute for a missing recording, with a noise level of 1 on every channel and no geometry."""
        return cls(np.full((1, num_channels), MEDIAN_OF_NORMAL, np.float32), 1, rate, np.zeros((num_channels,) * 2))

    @cached_property
    def noise_levels(self) -> np.ndarray:
        """Each channel's noise. A flat channel has 0 and is left out of every filter."""
        return noise_levels(self.traces[: self.num_continuous])

    @cached_property
    def neighbours(self) -> np.ndarray:
        """A (channels, channels) mask of the channels that may see the same spike."""
        nearest = np.sort(self.distances, axis=1)[:, :_MAX_NEIGHBOURS][:, -1:]
        near = self.distances <= np.minimum(nearest, _NEIGHBOURHOOD_UM)
        return near | near.T

    def without_gaps(self) -> list[np.ndarray]:
        """Split the continuous traces at the intervals that are zero on every channel, and drop those intervals."""
        traces, size = self.traces[: self.num_continuous], self.samples(PIECE_MS)
        live = np.logical_or.reduceat(traces.any(axis=1), np.arange(0, len(traces), size))
        edges = size * np.flatnonzero(np.diff(live, prepend=False, append=False))
        return [traces[start:stop] for start, stop in edges.reshape(-1, 2)] or [traces]

    def window(self, before_ms: float, length_ms: float) -> Window:
        return Window.of_ms(before_ms, length_ms, self.rate)

    def template_window(self, chip: Chip) -> Window:
        return Window.of_waveforms(chip, self.rate)

    def filter_window(self, chip: Chip) -> Window:
        return Window.of_filters(chip, self.rate)

    def samples(self, milliseconds: float) -> int:
        return samples_in(milliseconds, self.rate)


def read_calibration(
    recording: BaseRecording,
    front_end: FrontEnd,
    num_samples: int,
    labels: Spikes | None,
    known_peak: float = 0.0,
    skip_flat: bool = False,
) -> tuple[CalibrationData, Spikes | None]:
    """Read calibration data from the first ``num_samples``, and re-index ``labels`` to the traces that were read.

    Sample indices run through the concatenated segments. Bad channels and intervals are zeroed, but never a spike of
    amplitude up to ``known_peak``. With ``skip_flat``, a flat start is skipped if the data does not all fit in memory.
    """
    rate = recording.sampling_frequency
    continuous = min(num_samples, MAX_VALUES // recording.get_num_channels())
    first = min(signal_start(recording, num_samples), num_samples - continuous) if skip_flat else 0
    pieces = [(first, first + continuous)]
    if labels is not None:
        margin = round(_TOP_UP_MS * rate / 2000)
        later = labels[labels.frames >= first]
        pieces += _top_up(later, first + continuous, num_samples, margin, most=continuous // (4 * margin))
    traces = np.empty((sum(stop - start for start, stop in pieces), recording.get_num_channels()), np.float32)
    position, placed = 0, []
    for start, stop in pieces:
        if labels is not None:
            inside = labels[np.arange(*np.searchsorted(labels.frames, [start, stop]))]
            placed.append(Spikes.of(inside.frames - start + position, inside.units))
        for part in in_segments(recording, start, stop):
            for chunk in front_end.chunks(recording, *part, round(rate)):
                traces[position : position + len(chunk)] = chunk
                position += len(chunk)
    labels = None if labels is None else Spikes.join(placed)
    cleaned = clean_traces(traces, rate, labels, known_peak)
    calibration = CalibrationData(traces, continuous, rate, _distances(recording), cleaned.artefact_s)
    return calibration, None if labels is None else cleaned.clear_of_blanks(labels)


def _top_up(labels: Spikes, start: int, stop: int, margin: int, most: int) -> list[tuple[int, int]]:
    """Choose intervals from ``start`` to ``stop`` that bring rare units up to ``_WANTED_SPIKES``, rarest first."""
    ranks = labels.ranks()
    wanted = np.flatnonzero((ranks < _WANTED_SPIKES) & (labels.frames >= start + margin) & (labels.frames < stop))
    pieces: list[tuple[int, int]] = []
    for frame in np.sort(labels.frames[wanted[np.argsort(ranks[wanted], kind="stable")[:most]]]).tolist():
        first = pieces.pop()[0] if pieces and frame - margin <= pieces[-1][1] else frame - margin
        pieces.append((first, min(stop, frame + margin)))
    return pieces


def _distances(recording: BaseRecording) -> np.ndarray:
    if not recording.has_probe():
        return np.zeros((recording.get_num_channels(),) * 2)
    locations = recording.get_channel_locations()
    return cdist(locations, locations)
