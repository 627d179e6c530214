"""The size and the kind of the noise in a piece of the signal."""

import numpy as np
from scipy import fft

from xbar_sort.chip.mapping import samples_in

# A level is the mean of this share of the smallest absolute values, which for normal noise is so many σ. Spikes hardly
# count in it, and unlike a median it does not jump in coarsely quantised data.
_KEPT_SHARE, _KEPT_MEAN = 0.8, 0.5586
_LEAST_SAMPLES = 32
_SPECTRUM_CHANNELS = 4
_MAINS_HZ, _LAST_HARMONIC_HZ, _SLOW_HZ = (50.0, 60.0), 1000.0, 150.0
_BLOCK_MS, _BLOCK_SAMPLES = 20.0, 48


def trimmed_levels(traces: np.ndarray, original: np.ndarray, most: int) -> np.ndarray:
    """Estimate each channel's noise σ from about ``most`` samples of ``traces``, or give 0 if too few are usable.

    Samples at which ``original``, the same traces before spikes were subtracted, stands still are skipped.
    """
    step = max(1, len(traces) // most)
    before, now, after = original[:-2:step], original[1:-1:step], original[2::step]
    live = (before != now) | (now != after)
    if not len(live):
        return np.zeros(traces.shape[1])
    sizes = np.sort(np.where(live, np.abs(traces[1:-1:step]), np.inf).T.copy(), axis=1)
    kept = (_KEPT_SHARE * live.sum(axis=0)).astype(np.int64)
    sums = np.where(np.arange(len(live)) < kept[:, None], sizes, 0).sum(axis=1, dtype=np.float64)
    return np.where(kept >= _LEAST_SAMPLES, sums / np.maximum(kept, 1) / _KEPT_MEAN, 0)


def interference(traces: np.ndarray, weights: np.ndarray, rate: float) -> np.ndarray:
    """Return the power of mains hum and that of all slow signals, on a few channels that are scaled by ``weights``.

    Hum is what the harmonics of 50 or 60 Hz hold beyond the frequencies between them.
    """
    live = np.flatnonzero(weights)
    some = live[(2 * np.arange(_SPECTRUM_CHANNELS) + 1) * len(live) // (2 * _SPECTRUM_CHANNELS)]
    length = fft.prev_fast_len(len(traces), real=True)
    hz = fft.rfftfreq(length, 1 / rate)
    hz = hz[hz < _LAST_HARMONIC_HZ]
    spectra = fft.rfft(traces[:length, some].T * weights[some, None])[:, : len(hz)]
    power, hum = 2 * np.square(np.abs(spectra)).mean(axis=0) / length**2, 0.0
    power[0] /= 2
    for mains in _MAINS_HZ:
        near = np.abs((hz + mains / 2) % mains - mains / 2) <= 1.5 * rate / length
        on, off = power[near & (hz > mains / 2)], power[~near & (hz > mains / 2)]
        if len(on) and len(off):
            hum = max(hum, float(on.sum() - len(on) * off.mean()))
    return np.array([hum, power[hz < _SLOW_HZ].sum()])


def common_levels(traces: np.ndarray, weights: np.ndarray, rate: float) -> np.ndarray:
    """Return the σ of the mean over channels, each scaled by its weight, in each block of 20 ms."""
    size = samples_in(_BLOCK_MS, rate)
    blocks = traces[: len(traces) // size * size].reshape(-1, size, len(weights))[:, :: max(1, size // _BLOCK_SAMPLES)]
    sizes = np.sort(np.abs(blocks @ weights), axis=1) / np.count_nonzero(weights)
    return np.asarray(sizes[:, : int(_KEPT_SHARE * sizes.shape[1])].mean(axis=1) / _KEPT_MEAN)
