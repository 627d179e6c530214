"""The rule of Shi et al. 2022, section III-A, step for step."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xbar_sort.chip.mapping import samples_in
from xbar_sort.sorting.rules.interface import Decided
from xbar_sort.spikes.trains import Spikes

THRESHOLD_STDS = 3.0
# The paper gives no window for choosing the winner. This one is about the width of a spike.
WINNER_WINDOW_MS = 0.5


def paper_filters(waveforms: np.ndarray, bits: int | None) -> tuple[np.ndarray, float]:
    """Normalised, quantised templates, and the weight that the cells' top level stands for.

    Each template is divided by its Frobenius norm. 2^bits levels are spread from the library's minimum to its
    maximum, and then shifted so that the one nearest zero is zero and takes no conducting cell.
    """
    norms = np.linalg.norm(waveforms, axis=(1, 2), keepdims=True)
    filters = waveforms / norms
    if bits is None:
        return filters, float(np.abs(filters).max())
    low, high = min(filters.min(), 0), max(filters.max(), 0)
    step = (high - low) / (2**bits - 1)
    return step * (np.rint((filters - low) / step) - np.rint(-low / step)), float(high - low)


def paper_thresholds(scores: Iterable[np.ndarray]) -> np.ndarray:
    """Three standard deviations of each filter's scores, spikes included."""
    count, sums = 0, np.zeros((2, 1))
    for block in scores:
        count += block.shape[1]
        sums = sums + np.stack([block.sum(axis=1, dtype=np.float64), np.square(block, dtype=np.float64).sum(axis=1)])
    return THRESHOLD_STDS * np.sqrt(np.maximum(sums[1] / count - (sums[0] / count) ** 2, 0))


@dataclass(frozen=True)
class WinnerTakeAll:
    """A spike wherever a score is above its threshold, and the largest such within ``margin`` frames.

    Of equal scores the earliest wins, and then the first filter.
    """

    thresholds: Tensor
    margin: int
    step: int = 1
    refractory: int = 0

    def peaks(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """For each frame within the margins, whether it holds a spike, and whose. Stays on the device."""
        best, units = scores.masked_fill(scores <= self.thresholds.unsqueeze(1), -torch.inf).max(dim=0)
        sides = functional.max_pool1d(best.view(1, 1, -1), self.margin, 1).flatten()
        count = len(best) - 2 * self.margin
        centre = best.narrow(0, self.margin, count)
        wins = (centre > sides.narrow(0, 0, count)).logical_and(centre >= sides.narrow(0, self.margin + 1, count))
        return wins, units.narrow(0, self.margin, count)

    def decide(self, scores: Tensor, awake: np.ndarray | None) -> Decided:
        # Each score meets its threshold, and each that passes meets the best so far.
        inner = scores.narrow(1, self.margin, scores.shape[1] - 2 * self.margin)
        passed = int(torch.count_nonzero(inner > self.thresholds.unsqueeze(1)))
        work = passed + int(torch.count_nonzero(inner > -torch.inf)), 0, 0
        if not passed:
            return Decided(Spikes.join([]), work)
        wins, units = self.peaks(scores)
        frames = wins.nonzero().flatten()
        return Decided(Spikes.of(frames.cpu().numpy(), units[frames].cpu().numpy()), work)


def winner_radius(rate: float) -> int:
    return samples_in(WINNER_WINDOW_MS, rate)
