"""The event gate: which filters are awake at which frames."""

from dataclasses import dataclass

import numba
import numpy as np

from xbar_sort.chip.mapping import Gate
from xbar_sort.switching.gate_cells import GateCells


@dataclass(frozen=True)
class SpikeDetector:
    """A sample beyond its channel's threshold wakes the filters that watch it, for ``reach`` frames each way.

    With ``cells``, the samples of the bins that those flag do so instead.
    """

    thresholds: np.ndarray
    watched: np.ndarray
    reach: int
    cells: GateCells | None = None

    @classmethod
    def of(
        cls, gate: Gate, rate: float, levels: np.ndarray, watched: np.ndarray, waveforms: np.ndarray
    ) -> "SpikeDetector":
        """For channels with this noise, and the waveforms (filters, samples, channels) of those that watch them."""
        assert gate.threshold is not None
        thresholds = (gate.threshold * np.where(watched.any(axis=0) & (levels > 0), levels, np.inf)).astype(np.float32)
        if not gate.is_volatile:
            return cls(thresholds, watched, gate.reach(rate))
        peaks = np.where(watched, [-waveforms.min(axis=1), waveforms.max(axis=1)], np.inf).min(axis=1)
        cells = GateCells.of(gate, rate, thresholds, peaks)
        return cls(np.zeros_like(thresholds), watched, gate.reach(rate), cells)

    @property
    def lookahead(self) -> int:
        return self.reach + (self.cells.bin_samples - 1 if self.cells else 0)

    def awake(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mask (filters, frames) for samples or flags (frames, channels), and the crossings in each frame.

        The first and last ``reach`` frames are only context, and are cut from both.
        """
        awake, crossings = _wake(np.asarray(samples, np.float32), self.thresholds, self.watched, self.reach)
        inner = slice(self.reach, len(samples) - self.reach)
        return awake[:, inner], crossings[inner]


@numba.njit(cache=True, nogil=True)
def _wake(
    samples: np.ndarray, thresholds: np.ndarray, watched: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    awake, crossings = np.zeros((len(watched), len(samples)), np.bool_), np.zeros(len(samples), np.int64)
    for frame in range(len(samples)):
        count = 0
        for channel in range(samples.shape[1]):
            count += abs(samples[frame, channel]) > thresholds[channel]
        crossings[frame] = count
        for channel in range(samples.shape[1] if count else 0):
            if abs(samples[frame, channel]) > thresholds[channel]:
                for index in range(len(watched)):
                    if watched[index, channel]:
                        awake[index, max(0, frame - reach) : frame + reach + 1] = True
    return awake, crossings
