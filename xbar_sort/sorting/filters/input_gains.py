"""Attenuation of the channels that are so large that they would set the range of the DAC, which all channels share."""

import numpy as np

from xbar_sort.chip import Chip

# A design choice: up to this many σ of the usual noise, an 8-bit DAC's rounding adds about 2% to the noise's variance.
_HARMLESS_PEAK, _HARMLESS_BITS = 45.0, 8
# Nothing is attenuated unless that narrows the range by this factor.
_WORTHWHILE = 2.0
# A channel's noise peaks at about this many σ.
_NOISE_PEAK = 4.0


def input_gains(templates: np.ndarray, noise_levels: np.ndarray, chip: Chip) -> np.ndarray | None:
    """Return each channel's gain before the DAC, or None if all are 1.

    A huge channel is brought down to a size that the DAC resolves well, or to that of the median template if that is
    larger. The other channels keep a gain of 1.
    """
    if chip.inputs.bits is None or not noise_levels.any():
        return None
    sizes = np.maximum(templates.max(axis=1), -templates.min(axis=1))
    peaks = sizes.max(axis=0) + _NOISE_PEAK * noise_levels
    harmless = _HARMLESS_PEAK * 2 ** max(0, chip.inputs.bits - _HARMLESS_BITS)
    limit = max(
        harmless * np.median(noise_levels[noise_levels > 0]), np.quantile(sizes.max(axis=1), 0.5, method="lower")
    )
    if peaks.max() <= _WORTHWHILE * limit:
        return None
    return (limit / np.maximum(peaks, limit)).astype(np.float32)
