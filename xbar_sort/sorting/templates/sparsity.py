"""Channel sparsity masks. On a wide probe, channels far from a unit hold only other neurons' spikes."""

import numba
import numpy as np

from xbar_sort.chip import Chip
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.windows import Window
from xbar_sort.threads import ordered_map

_MIN_CHANNELS = 64
# A unit is located from this many of its spikes, clipped at this many σ so that larger neurons hardly count.
_MOST_SPIKES = 48
_CLIP = 3.0
# This sampling rate is enough to measure a unit's strength on a channel.
_ENOUGH_HZ = 10_000


def sparsity_of_templates(calibration: CalibrationData, chip: Chip, waveforms: np.ndarray) -> np.ndarray:
    """A mask (units, channels) of the channels nearest to each waveform's strongest."""
    levels = calibration.noise_levels
    return _around(
        calibration, chip, np.einsum("utc,utc->uc", waveforms, waveforms) / np.where(levels > 0, levels**2, np.inf)
    )


def sparsity_of_spikes(
    calibration: CalibrationData, chip: Chip, traces: np.ndarray, spikes: Spikes, num_units: int, window: Window
) -> np.ndarray:
    """Return the sparsity mask (units, channels) of units whose ``spikes`` lie within ``window`` in ``traces``."""
    if traces.shape[1] <= _size(calibration, chip):
        return np.ones((num_units, traces.shape[1]), bool)
    whole, limits = spikes[window.fits(spikes.frames, len(traces))], np.float32(_CLIP) * calibration.noise_levels
    samples = np.arange(0, window.length, max(1, int(calibration.rate // _ENOUGH_HZ)))

    def strength(unit: int) -> np.ndarray:
        starts = whole.frames[whole.units == unit][:_MOST_SPIKES] - window.before
        return _clipped_sum(traces, starts, samples, limits).var(axis=0) / np.where(limits > 0, limits**2, np.inf)

    return _around(
        calibration, chip, np.array(list(ordered_map(strength, range(num_units)))).reshape(num_units, len(limits))
    )


def _size(calibration: CalibrationData, chip: Chip) -> int:
    return max(_MIN_CHANNELS, 2 * chip.mapping.max_channels)


def _around(calibration: CalibrationData, chip: Chip, strengths: np.ndarray) -> np.ndarray:
    """Mask the channels nearest to each unit's strongest. Without a geometry, take the strongest channels."""
    nearest = np.lexsort((-strengths, calibration.distances[strengths.argmax(axis=1)]))
    mask = np.zeros(strengths.shape, bool)
    np.put_along_axis(mask, nearest[:, : _size(calibration, chip)], True, axis=1)
    return mask


@numba.njit(cache=True, nogil=True, fastmath={"nnan", "nsz"})
def _clipped_sum(traces: np.ndarray, starts: np.ndarray, samples: np.ndarray, limits: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(samples), traces.shape[1]), np.float32)
    for index, sample in enumerate(samples):
        total = sums[index]
        for start in starts:
            row = traces[start + sample]
            for channel in range(len(row)):
                total[channel] += min(max(row[channel], -limits[channel]), limits[channel])
    return sums
