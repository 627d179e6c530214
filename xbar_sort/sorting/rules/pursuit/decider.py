"""The pursuit rule's decision: take the likeliest spike, subtract it from the scores, and repeat.

It uses only the scores and constants that calibration stored. Scores are divided by each filter's gain, so
that a spike of the template's size has an amplitude score of 1.
"""

import numba
import numpy as np
import torch
from torch import Tensor

from xbar_sort.chip.circuits import Circuits
from xbar_sort.cost.backend import RuleHardware
from xbar_sort.cost.estimate import ExpectedFiring
from xbar_sort.sorting.rules.interface import Decided, Decider
from xbar_sort.sorting.rules.pursuit import batched, cpu
from xbar_sort.sorting.rules.pursuit.hardware import PursuitSize
from xbar_sort.sorting.rules.pursuit.tables import PursuitTables
from xbar_sort.spikes.trains import Spikes


class MatchingPursuit(Decider):
    """Greedy matching pursuit on the scores of one chip, with the constants that were measured on it."""

    def __init__(self, tables: PursuitTables, device: torch.device) -> None:
        self.tables = tables
        self.step, self.margin, self.refractory = tables.step, tables.margin, tables.refractory
        self._size = PursuitSize(len(tables.gains), tables.step, tables.margin, *tables.overlaps.shape)
        on_cpu = device.type == "cpu"
        self._laid_out = cpu.PackedTables.of(tables) if on_cpu else batched.DeviceTables(tables, device)

    def decide(self, scores: Tensor, awake: np.ndarray | None) -> Decided:
        if isinstance(self._laid_out, cpu.PackedTables):
            found, placed = cpu.pursue(scores.contiguous().numpy(), self.tables, self._laid_out)
        else:
            found, placed = batched.pursue(scores, self._laid_out)
        frames, units, amplitudes, readings = found.T
        spikes = Spikes(frames.astype(np.int64) - self.margin, units.astype(np.int64), amplitudes.astype(np.float32))
        return Decided(spikes[readings <= self.tables.ceilings[spikes.units]], self._work(placed, awake))

    def score_thresholds(self) -> np.ndarray:
        return np.asarray(self.tables.thresholds * self.tables.gains)

    def hardware(self, words: Circuits) -> RuleHardware:
        return self._size.hardware(words)

    def expected_operations(self, firing: ExpectedFiring) -> dict[str, int]:
        return self._size.expected_operations(firing)

    def _work(self, placed: np.ndarray, awake: np.ndarray | None) -> dict[str, int]:
        """Count operations. A window compares each score once, and again whenever a subtraction changes it.

        Each filter that a subtraction reaches has its best score fitted anew.
        """
        tables = self.tables
        units, frames = np.divmod(np.flatnonzero(placed != 0), placed.shape[1])
        counts = placed[units, frames].astype(np.int64)
        if awake is None:
            fits = int(counts @ np.diff(tables.starts)[units])
            num_scores = len(placed) * (placed.shape[1] - 2 * self.margin)
            subtractions = fits * tables.overlaps.shape[1]
        else:
            fits, subtractions = _reached(awake, units, frames, counts, tables)
            num_scores = np.count_nonzero(awake[:, self.margin : -self.margin])
        scans = int(num_scores) * (self.step + 2 * self.margin) // self.step
        return {"store": int(num_scores), "scan": scans, "fit": fits, "subtract": subtractions}


@numba.njit(cache=True, nogil=True)
def _reached(
    awake: np.ndarray, units: np.ndarray, frames: np.ndarray, counts: np.ndarray, tables: PursuitTables
) -> tuple[int, int]:
    """Count the enabled filters, and their scores, that the subtractions update."""
    filters = scores = 0
    for index in range(len(units)):
        start = frames[index] - tables.lead
        for other in tables.neighbours[tables.starts[units[index]] : tables.starts[units[index] + 1]]:
            reached = np.count_nonzero(awake[other, max(0, start) : start + tables.overlaps.shape[1]])
            filters, scores = filters + counts[index] * (reached > 0), scores + counts[index] * reached
    return filters, scores
