"""The windows of samples around a spike that filters and templates cover."""

from dataclasses import dataclass

import numpy as np

from xbar_sort.chip import Chip
from xbar_sort.chip.mapping import samples_in

# Waveforms reach this far beyond the filters on each side, so that their tails are subtracted too.
TAIL_MS = 1.0


@dataclass(frozen=True)
class Window:
    """A window of ``length`` samples, of which ``before`` precede the spike's own sample."""

    before: int
    length: int

    @classmethod
    def of_ms(cls, before_ms: float, length_ms: float, rate: float) -> "Window":
        length = samples_in(length_ms, rate)
        return cls(min(samples_in(before_ms, rate), length - 1), length)

    @classmethod
    def of_filters(cls, chip: Chip, rate: float) -> "Window":
        return cls.of_ms(chip.mapping.window_ms / 3, chip.mapping.window_ms, rate)

    @classmethod
    def of_waveforms(cls, chip: Chip, rate: float) -> "Window":
        return cls.of_filters(chip, rate).widened(samples_in(TAIL_MS, rate))

    @property
    def after(self) -> int:
        """The number of samples that follow the spike's own."""
        return self.length - self.before - 1

    def widened(self, samples: int) -> "Window":
        return Window(self.before + samples, self.length + 2 * samples)

    def inside(self, outer: "Window") -> slice:
        """Return the slice that this window takes up in a longer one."""
        return slice(outer.before - self.before, outer.before - self.before + self.length)

    def fits(self, frames: np.ndarray, num_samples: int) -> np.ndarray:
        """Mask the spike times whose whole window lies within traces of ``num_samples``."""
        return (frames >= self.before) & (frames + self.after < num_samples)
