"""Spikes from a file that states no sampling rate, and so needs its recording to become a sorting."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_TIMES_PER_READ = 2**20


@dataclass(frozen=True)
class Clock:
    """The time of each sample of one segment: ``start_s`` and the sampling rate, or else stored timestamps.

    Attributes
    ----------
    timestamps
        Gives the rising times, in seconds, of the samples from a first to a stop index.
    num_samples
        The length of the traces that the clock belongs to.
    """

    num_samples: int
    rate: float
    start_s: float = 0.0
    timestamps: Callable[[int, int], np.ndarray] | None = None

    def samples_at(self, times_s: np.ndarray) -> np.ndarray:
        """Find the sample nearest to each time, or -1 for a time outside the traces or in a pause."""
        samples = np.full(len(times_s), -1.0)
        if self.timestamps is None:
            samples = np.rint((times_s - self.start_s) * self.rate)
        else:
            for start in range(0, self.num_samples, _TIMES_PER_READ):
                block = np.asarray(self.timestamps(start, min(start + _TIMES_PER_READ + 1, self.num_samples)), float)
                rows = np.flatnonzero((times_s >= block[0] - 1 / self.rate) & (times_s <= block[-1] + 1 / self.rate))
                nearest = np.searchsorted((block[1:] + block[:-1]) / 2, times_s[rows])
                is_near = np.abs(block[nearest] - times_s[rows]) <= 1 / self.rate
                samples[rows[is_near]] = start + nearest[is_near]
        return np.where((samples >= 0) & (samples < self.num_samples), samples, -1).astype(np.int64)


@dataclass(frozen=True)
class SpikeTimes:
    """The content of an NWB Units table or of a table of spikes. The arrays have an entry for each spike.

    Attributes
    ----------
    name
        The file's path, for messages.
    times
        In samples if ``in_samples``, and otherwise in seconds.
    segment_indices
        None if the file names no segments.
    clocks
        Those of any traces in the same file.
    """

    name: str
    unit_ids: np.ndarray
    unit_indices: np.ndarray
    times: np.ndarray
    in_samples: bool = False
    segment_indices: np.ndarray | None = None
    clocks: tuple[Clock, ...] = ()
