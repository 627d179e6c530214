"""Collision-free snippets: each is cut from the residual, and only its own spike is added back."""

from dataclasses import dataclass

import numba
import numpy as np

from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.windows import Window

# The variance of a spike's offset from the nearest sample.
_JITTER = 1 / 12


@dataclass(frozen=True)
class Events:
    """Detected events.

    ``times`` are in fractional samples. ``spikes`` holds each event's index among the subtracted spikes, or -1 if it is
    not one.
    """

    times: np.ndarray
    spikes: np.ndarray

    def __getitem__(self, index: np.ndarray | slice) -> "Events":
        return Events(self.times[index], self.spikes[index])

    def __len__(self) -> int:
        return len(self.times)

    def __add__(self, other: "Events") -> "Events":
        return Events(np.concatenate([self.times, other.times]), np.concatenate([self.spikes, other.spikes]))

    @property
    def frames(self) -> np.ndarray:
        return np.rint(self.times).astype(np.int64)

    def moved(self, samples: float | np.ndarray) -> "Events":
        return Events(self.times + samples, self.spikes)

    def at_most(self, count: int) -> "Events":
        """Return at most ``count`` events, evenly spread."""
        return self if len(self) <= count else self[np.arange(count) * len(self) // count]


@dataclass(frozen=True)
class Residual:
    """Traces (samples, channels) from which ``spikes`` of ``waveforms``, which fill ``window``, were subtracted.

    For each spike, its entry of ``slopes`` times the template's derivative was also subtracted.
    """

    traces: np.ndarray
    spikes: Spikes
    waveforms: np.ndarray
    window: Window
    slopes: np.ndarray

    @classmethod
    def of(cls, traces: np.ndarray, spikes: Spikes, waveforms: np.ndarray, window: Window) -> "Residual":
        return cls(traces, spikes, waveforms, window, np.zeros(len(spikes), np.float32))

    def remove_jitter(self) -> None:
        """Subtract from whitened traces, in place, the residual that each spike's sub-sample offset leaves."""
        _fit_slopes(
            self.traces, self.spikes.frames - self.window.before, self.spikes.units, self.waveforms, self.slopes
        )

    def snippets(self, events: Events, window: Window, channels: np.ndarray) -> np.ndarray:
        """Cut snippets (events, channels, samples) at the nearest samples, with zeros beyond the traces' ends."""
        return np.ascontiguousarray(self._sums(events, window, channels, len(events)).transpose(0, 2, 1))

    def mean(self, events: Events, window: Window, channels: np.ndarray) -> np.ndarray:
        """The mean snippet, (samples, channels)."""
        return self._sums(events, window, channels, 1)[0] / np.float32(len(events))

    def _sums(self, events: Events, window: Window, channels: np.ndarray, count: int) -> np.ndarray:
        sums, starts = np.zeros((count, window.length, len(channels)), np.float32), events.frames - window.before
        channels, rows = channels.astype(np.uint32), np.arange(len(events)) % count
        _add_traces(sums, rows, self.traces, starts, channels)
        own = events.spikes >= 0
        spikes, slopes = self.spikes[events.spikes[own]], self.slopes[events.spikes[own]]
        starts = starts[own] - spikes.frames + self.window.before
        _add_spikes(sums, rows[own], self.waveforms, starts, channels, spikes.units, spikes.amplitudes, slopes)
        return sums


@numba.njit(cache=True, nogil=True)
def _add_traces(
    sums: np.ndarray, rows: np.ndarray, traces: np.ndarray, starts: np.ndarray, channels: np.ndarray
) -> None:
    for event in range(len(starts)):
        for sample in range(max(0, -starts[event]), min(sums.shape[1], len(traces) - starts[event])):
            to, source = sums[rows[event], sample], traces[starts[event] + sample]
            for index in range(len(channels)):
                to[index] += source[channels[index]]


@numba.njit(cache=True, nogil=True)
def _add_spikes(
    sums: np.ndarray,
    rows: np.ndarray,
    waveforms: np.ndarray,
    starts: np.ndarray,
    channels: np.ndarray,
    units: np.ndarray,
    amplitudes: np.ndarray,
    slopes: np.ndarray,
) -> None:
    length = waveforms.shape[1]
    for event in range(len(starts)):
        waveform, amplitude = waveforms[units[event]], amplitudes[event]
        for tap in range(max(0, starts[event]), min(length, starts[event] + sums.shape[1])):
            to, now = sums[rows[event], tap - starts[event]], waveform[tap]
            before, after = waveform[max(tap - 1, 0)], waveform[min(tap + 1, length - 1)]
            slope = slopes[event] * np.float32(0.5)
            for index in range(len(channels)):
                channel = channels[index]
                to[index] += amplitude * now[channel] + slope * (after[channel] - before[channel])


@numba.njit(cache=True, nogil=True, fastmath=True)
def _fit_slopes(
    traces: np.ndarray, starts: np.ndarray, units: np.ndarray, waveforms: np.ndarray, slopes: np.ndarray
) -> None:
    length, width = waveforms.shape[1:]
    derivative, flat = np.empty(length * width, np.float32), traces.reshape(-1)
    for unit, waveform in enumerate(waveforms):
        for tap in range(length):
            for channel in range(width):
                rise = waveform[min(tap + 1, length - 1), channel] - waveform[max(tap - 1, 0), channel]
                derivative[tap * width + channel] = rise / 2
        energy = np.square(derivative).sum() + 1 / _JITTER
        for spike in np.flatnonzero((units == unit) & (starts >= 0) & (starts + length <= len(traces))):
            piece, overlap = flat[starts[spike] * width :], np.float32(0)
            for index in range(len(derivative)):
                overlap += piece[index] * derivative[index]
            slope = slopes[spike] = np.float32(min(max(overlap / energy, -1), 1))
            for index in range(len(derivative)):
                piece[index] -= slope * derivative[index]
