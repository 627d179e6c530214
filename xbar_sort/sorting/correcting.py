"""Correcting bare templates by the spikes that they find: where they were cut off, and where they are noisy."""

from dataclasses import dataclass

import numpy as np

from xbar_sort.sorting.bench import Bench
from xbar_sort.sorting.denoising import denoise
from xbar_sort.sorting.footprints import footprints_of_waveforms
from xbar_sort.sorting.unmixing import unmixed_waveforms
from xbar_sort.sorting.waveforms import Spikes
from xbar_sort.sorting.whitening import NoiseModel

# Templates do not say how many spikes they are the mean of. Unless their noise tells, it is at least so many.
_ASSUMED_SPIKES = 100
# A template is corrected only by at least so many spikes.
_MIN_SPIKES = 20


@dataclass(frozen=True)
class GivenTemplates:
    """``waveforms`` within their ``footprints`` (units, channels). ``covered`` (units, samples, 1) is not cut off.

    ``worth`` is how many spikes, with none colliding, would give a mean as noisy as the template is beyond its
    footprint. It is infinite where that cannot be told. On a busy probe, a plain mean is worth few of its spikes.
    """

    bench: Bench
    waveforms: np.ndarray
    footprints: np.ndarray
    covered: np.ndarray
    worth: np.ndarray

    @classmethod
    def of(cls, bench: Bench, templates: np.ndarray) -> "GivenTemplates":
        footprints, levels = footprints_of_waveforms(bench, templates), bench.calibration.levels
        covered, worth = np.asarray(templates.any(axis=2, keepdims=True)), np.full(len(templates), np.inf)
        energies = np.einsum("utc,utc->uc", templates, templates)
        for unit, far in enumerate(~footprints & (levels > 0)):
            if far.any() and (energy := np.median(energies[unit, far] / levels[far] ** 2)):
                worth[unit] = covered[unit].sum() / energy
        return cls(bench, templates * footprints[:, None], footprints, covered, worth)

    def for_first_search(self, noise: NoiseModel) -> np.ndarray:
        """The waveforms, with the noisy ones cleaned. ``noise`` may still hold some of the spikes."""
        levels, noisy = self.bench.calibration.levels, np.isfinite(self.worth)
        if not noisy.any():
            return self.waveforms
        excess = np.median(noise.variances[levels > 0] / levels[levels > 0] ** 2)
        cleaned = denoise(self.waveforms, excess * np.where(noisy, self.worth, 1), noise)
        cleaned *= self.covered
        cleaned[~noisy] = self.waveforms[~noisy]
        return cleaned

    def corrections(self, searched: np.ndarray, residual: np.ndarray, spikes: Spikes, noise: NoiseModel) -> np.ndarray:
        """What to add to the waveforms ``searched`` for, whose ``spikes`` leave ``residual``.

        Tails that were cut off would pass for background units. A noisy template is averaged with its spikes.
        """
        counts, noisy = spikes.counts(len(searched)), np.isfinite(self.worth)
        counts = counts * (counts >= _MIN_SPIKES)
        change = unmixed_waveforms(residual, spikes[counts[spikes.units] > 0], self.bench.window, self.footprints, 0)
        cut_off = ~self.covered[~noisy]
        change[~noisy] = denoise(change[~noisy] * cut_off, counts[~noisy], noise) * cut_off
        for unit in np.flatnonzero(noisy):
            share = self.covered[unit] * np.float32(self.worth[unit] / (self.worth[unit] + counts[unit]))
            change[unit] += share * (self.waveforms[unit] - searched[unit] - change[unit])
        return change

    def spikes_averaged(self, spikes: Spikes) -> np.ndarray:
        """For each corrected template, the number of spikes that its noise is taken to be a mean of."""
        return np.maximum(
            spikes.counts(len(self.worth)), np.where(np.isfinite(self.worth), self.worth, _ASSUMED_SPIKES)
        )
