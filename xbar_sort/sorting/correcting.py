"""Correcting bare templates by the spikes that they find: where they were cut off, and where they are noisy."""

from typing import NamedTuple

import numpy as np

from xbar_sort.sorting.bench import Bench
from xbar_sort.sorting.denoising import denoise
from xbar_sort.sorting.footprints import footprints_of_waveforms
from xbar_sort.sorting.library import first_guess, match_in_software
from xbar_sort.sorting.subtraction import without_spikes
from xbar_sort.sorting.unmixing import unmixed_waveforms
from xbar_sort.sorting.waveforms import Spikes

# Templates do not say how many spikes they are the mean of. Unless their noise tells, it is at least so many.
_ASSUMED_SPIKES = 100
# A template is corrected only by at least so many spikes.
_MIN_SPIKES = 20
# On a wide probe, filters of so many channels find those spikes as well as larger ones, and sooner.
_SEARCH_CHANNELS = 16


class Corrected(NamedTuple):
    """Waveforms that are means of at least ``worth`` spikes each, their spikes, and the traces that those leave."""

    waveforms: np.ndarray
    worth: np.ndarray
    spikes: Spikes
    residual: np.ndarray


def corrected_templates(bench: Bench, templates: np.ndarray) -> Corrected:
    """Find the templates' spikes in software, and correct them by those.

    Tails that were cut off would pass for background units. A noisy template is averaged with its spikes.
    """
    footprints, covered = footprints_of_waveforms(bench, templates), np.asarray(templates.any(axis=2, keepdims=True))
    worth, levels = _worth(templates, footprints, bench.calibration.levels), bench.calibration.levels
    noisy, library = np.isfinite(worth), first_guess(bench, templates * footprints[:, None])
    searched, noise = library.waveforms, library.noise
    if noisy.any():
        # This first measure of the noise still holds some of the spikes.
        excess = np.median(noise.variances[levels > 0] / levels[levels > 0] ** 2)
        searched[noisy] = denoise(searched[noisy], excess * worth[noisy], noise) * covered[noisy]
    spikes = match_in_software(bench if footprints.all() else bench.with_channels(_SEARCH_CHANNELS), library)
    residual, counts = (
        without_spikes(bench.calibration.traces, spikes, searched, bench.window),
        spikes.counts(len(worth)),
    )
    counts = counts * (counts >= _MIN_SPIKES)
    change = unmixed_waveforms(residual, spikes[counts[spikes.units] > 0], bench.window, footprints, iterations=0)
    change[~noisy] = denoise(change[~noisy] * ~covered[~noisy], counts[~noisy], noise) * ~covered[~noisy]
    for unit in np.flatnonzero(noisy):
        share = covered[unit] * np.float32(worth[unit] / (worth[unit] + counts[unit]))
        change[unit] += share * (templates[unit] * footprints[unit] - searched[unit] - change[unit])
    without_spikes(residual, spikes, change, bench.window, out=residual)
    return Corrected(np.add(searched, change, out=change), np.where(noisy, worth, _ASSUMED_SPIKES), spikes, residual)


def _worth(templates: np.ndarray, footprints: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many spikes, with none colliding, would give a mean as noisy as each template is beyond its footprint.

    It is infinite where that cannot be told. On a busy probe, a plain mean is worth few of its spikes.
    """
    energies, worth = np.einsum("utc,utc->uc", templates, templates), np.full(len(templates), np.inf)
    for unit, far in enumerate(~footprints & (levels > 0)):
        if far.any() and (energy := np.median(energies[unit, far] / levels[far] ** 2)):
            worth[unit] = templates[unit].any(axis=1).sum() / energy
    return worth
