"""Whitened matched filters, each on the channels and taps that hold most of its energy."""

import numpy as np

from xbar_sort.chip import Chip
from xbar_sort.sorting.filters.bank import under_filters
from xbar_sort.sorting.filters.noise_model import SHRINKAGE, NoiseModel
from xbar_sort.sorting.filters.weight_errors import WeightErrors
from xbar_sort.sorting.preprocessing.calibration import CalibrationData

# Assumption: a column's levels have this mean square, where the top level is 1.
_MEAN_SQUARE_LEVEL = 0.1
# A design choice: errors that would call for more are left to copies, so that filters still whiten.
_MOST_SHRINKAGE = 0.3


def whitened_filters(waveforms: np.ndarray, noise: NoiseModel, calibration: CalibrationData, chip: Chip) -> np.ndarray:
    """Solve the matched filter (units, taps, channels) of each template. It is zero wherever it needs no weight."""
    cut = under_filters(waveforms, chip, calibration.rate)
    channels = _strongest_channels(cut, noise.variances, calibration.distances, chip.mapping.max_channels)
    shrinkage = _shrinkage(chip)
    filters = noise.filters(cut, np.broadcast_to(channels[:, None], cut.shape), shrinkage)
    if chip.mapping.kept_energy == 1:
        return filters
    return noise.filters(cut, _trimmed(np.square(filters) * noise.variances, chip.mapping.kept_energy), shrinkage)


def _shrinkage(chip: Chip) -> float:
    """Return the ridge of the filters, as a share of the noise's variance.

    Cell errors add noise to a score in proportion to the filter's squared norm, just as white noise at the input
    would. A card that is compiled for its errors therefore has their share added.
    """
    if chip.mapping.max_copies == 1:
        return SHRINKAGE
    return min(SHRINKAGE + float(WeightErrors.of(chip).variances.mean()) / _MEAN_SQUARE_LEVEL, _MOST_SHRINKAGE)


def _strongest_channels(waveforms: np.ndarray, variances: np.ndarray, distances: np.ndarray, most: int) -> np.ndarray:
    """Mask each unit's ``most`` strongest live channels.

    Channels on which the template is zero are taken nearest first, as they serve as references for shared noise.
    """
    live = variances > 0
    energy = np.square(waveforms).sum(axis=1) / np.where(live, variances, np.inf)
    supports = np.zeros(energy.shape, bool)
    for unit, sizes in enumerate(energy):
        supports[unit, np.lexsort((distances[sizes.argmax()], -sizes, ~live))[:most]] = True
    return supports & live


def _trimmed(energy: np.ndarray, kept: float) -> np.ndarray:
    """Mask the channels that hold the fraction ``kept`` of each unit's energy, and likewise the taps on those."""
    by_channel = energy.sum(axis=1)
    order = np.argsort(-by_channel, axis=1, kind="stable")
    falling = np.take_along_axis(by_channel, order, axis=1)
    channels = np.zeros(by_channel.shape, bool)
    np.put_along_axis(channels, order, falling.cumsum(axis=1) - falling < kept * falling.sum(axis=1, keepdims=True), 1)
    by_tap = np.einsum("utc,uc->ut", energy, channels)
    spare = (1 - kept) / 2 * by_tap.sum(axis=1, keepdims=True)
    taps = (by_tap.cumsum(axis=1) > spare) & (by_tap[:, ::-1].cumsum(axis=1)[:, ::-1] > spare)
    return taps[:, :, None] & channels[:, None]
