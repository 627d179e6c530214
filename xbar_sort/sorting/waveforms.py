"""Spikes and their mean waveforms: cutting and averaging them."""

from dataclasses import dataclass

import numba
import numpy as np

from xbar_sort.sorting.windows import Window


@dataclass(frozen=True)
class Spikes:
    """Spikes by frame, unit index and amplitude relative to the unit's waveform."""

    frames: np.ndarray
    units: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def of(cls, frames: np.ndarray, units: np.ndarray) -> "Spikes":
        return cls(np.asarray(frames, np.int64), np.asarray(units, np.int64), np.ones(len(frames), np.float32))

    @classmethod
    def join(cls, parts: "list[Spikes]") -> "Spikes":
        parts = [cls.of(np.empty(0), np.empty(0)), *parts]
        return cls(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def __getitem__(self, index: np.ndarray) -> "Spikes":
        return Spikes(self.frames[index], self.units[index], self.amplitudes[index])

    def __len__(self) -> int:
        return len(self.frames)

    def moved(self, frames: int) -> "Spikes":
        return Spikes(self.frames + frames, self.units, self.amplitudes)

    def counts(self, num_units: int) -> np.ndarray:
        return np.bincount(self.units, minlength=num_units)

    def ranks(self) -> np.ndarray:
        """For each spike, how many of its unit's come before it."""
        order, ranks = np.argsort(self.units, kind="stable"), np.empty(len(self), np.int64)
        ranks[order] = np.arange(len(self)) - np.searchsorted(self.units[order], self.units[order])
        return ranks

    def of_units(self, kept: np.ndarray) -> "Spikes":
        """The spikes of the units that the mask ``kept`` marks, numbered anew."""
        some = self[kept[self.units]]
        return Spikes(some.frames, (np.cumsum(kept) - 1)[some.units], some.amplitudes)


def noise_levels(traces: np.ndarray) -> np.ndarray:
    """Each channel's standard deviation, from the median absolute value so that spikes hardly count."""
    some = np.abs(traces[:: max(1, len(traces) // 20_000)])

    def level(channel: int) -> float:
        row = np.ascontiguousarray(some[:, channel])
        # Blank stretches are passed over. In coarse integers a zero is a sample like any other, and stands alone.
        if not row.all():
            zeros = row == 0
            row = row[~(zeros & np.roll(zeros, 1) & np.roll(zeros, -1) & np.roll(zeros, 2))]
        row = np.sort(row)
        return (row[len(row) // 2] + row[(len(row) - 1) // 2]) / 2 or row.mean() if len(row) else 0

    return np.array([level(channel) for channel in range(some.shape[1])], np.float32) / np.float32(0.6745)


@numba.njit(cache=True, nogil=True)
def add_snippets(traces: np.ndarray, starts: np.ndarray, units: np.ndarray, sums: np.ndarray) -> None:
    for start, unit in zip(starts, units):  # noqa: B905 (numba has no strict)
        for sample in range(sums.shape[1]):
            for channel in range(sums.shape[2]):
                sums[unit, sample, channel] += traces[start + sample, channel]


def mean_waveforms(traces: np.ndarray, spikes: Spikes, num_units: int, window: Window) -> np.ndarray:
    """Each unit's mean (units, samples, channels) over its whole snippets; zero if it has none."""
    whole = spikes[window.fits(spikes.frames, len(traces))]
    sums = np.zeros((num_units, window.length, traces.shape[1]), np.float32)
    add_snippets(traces, whole.frames - window.before, whole.units, sums)
    sums /= np.maximum(whole.counts(num_units), 1)[:, None, None]
    return sums


def peak_positions(waveforms: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sample and channel at which each waveform stands furthest out of the noise, either way."""
    scales = np.where(levels > 0, levels, np.inf)
    peaks = np.array([(np.abs(waveform) / scales).argmax() for waveform in waveforms], np.int64)
    return np.divmod(peaks, waveforms.shape[2])


def recut(waveforms: np.ndarray, centres: np.ndarray, window: Window) -> np.ndarray:
    """``window`` around sample ``centres[unit]`` of each waveform, with zeros beyond its ends."""
    cut = np.zeros((len(waveforms), window.length, waveforms.shape[2]), np.float32)
    for unit, start in enumerate(centres - window.before):
        first, last = max(0, start), min(waveforms.shape[1], start + window.length)
        cut[unit, first - start : last - start] = waveforms[unit, first:last]
    return cut
