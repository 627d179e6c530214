"""Spike trains as arrays."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Spikes:
    """Spikes as arrays of sample indices (``frames``), unit indices, and amplitudes relative to the template."""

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
        """Return, for each spike, the number of spikes of its unit that precede it."""
        order, ranks = np.argsort(self.units, kind="stable"), np.empty(len(self), np.int64)
        ranks[order] = np.arange(len(self)) - np.searchsorted(self.units[order], self.units[order])
        return ranks

    def of_units(self, kept: np.ndarray) -> "Spikes":
        """Keep the spikes of the units that the mask ``kept`` marks, and renumber those units."""
        some = self[kept[self.units]]
        return Spikes(some.frames, (np.cumsum(kept) - 1)[some.units], some.amplitudes)


def repeats(spikes: Spikes, refractory: int) -> np.ndarray:
    """Mask duplicate detections: of two spikes of a unit within ``refractory`` samples, the one listed later."""
    order = np.lexsort((spikes.frames, spikes.units))
    close = (np.diff(spikes.units[order]) == 0) & (np.diff(spikes.frames[order]) <= refractory)
    mask = np.zeros(len(spikes), bool)
    mask[np.maximum(order[:-1], order[1:])[close]] = True
    return mask


def without_repeats(spikes: Spikes, refractory: int) -> Spikes:
    """Drop duplicate detections, and sort the spikes by time."""
    spikes = spikes[~repeats(spikes, refractory)]
    return spikes[np.lexsort((spikes.units, spikes.frames))]
