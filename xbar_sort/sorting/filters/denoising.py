"""Denoising of templates that are means of spikes.

Left in, that noise matches itself in the filter, inflates a weak unit's gain, and so raises its threshold.
"""

import numpy as np
from scipy import fft, linalg

from xbar_sort.sorting.filters.noise_model import NoiseModel
from xbar_sort.threads import ordered_map

# A channel is kept if the mean's peak there stands this many standard errors from zero.
_MIN_PEAK = 4.0
_SPACE_RIDGE, _TIME_RIDGE = 0.01, 0.05


def denoise(waveforms: np.ndarray, counts: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """Clean waveforms (units, samples, channels) that are means of ``counts`` spikes.

    Channels that hold no more than noise are zeroed. The rest are whitened in space and in time, and their
    singular values s are shrunk to sqrt((s² - m - n)² - 4mn) / s, the best choice for an m × n matrix in
    unit noise (Gavish and Donoho 2017). The strongest component is never dropped.
    """
    covariances = fft.irfft(np.einsum("fcc->fc", noise.spectrum).real, axis=0)
    live = covariances[0] > 0
    if not live.any():
        return waveforms
    errors = np.sqrt(np.where(live, covariances[0], np.inf))
    correlation = (covariances[: len(covariances) // 2, live] / covariances[0, live]).mean(axis=1)
    length = waveforms.shape[1]
    in_time, from_time, rows = _whitener(linalg.toeplitz(np.pad(correlation, (0, length))[:length]), _TIME_RIDGE)

    cleaned, spatial = np.zeros(waveforms.shape, np.float32), noise.spatial

    def clean(unit: int) -> None:
        root = np.sqrt(max(counts[unit], 1))
        sizes = np.abs(waveforms[unit]).max(axis=0) * root / errors
        if not sizes.any():
            return
        channels = np.flatnonzero(live & ((sizes > _MIN_PEAK) | (sizes == sizes.max())))
        in_space, from_space, columns = _whitener(spatial[np.ix_(channels, channels)], _SPACE_RIDGE)
        left, values, right = np.linalg.svd(
            in_time @ waveforms[unit][:, channels] @ in_space * root, full_matrices=False
        )
        kept = np.maximum(values, np.sqrt(rows) + np.sqrt(columns))
        shrunk = np.sqrt(np.maximum((kept**2 - rows - columns) ** 2 - 4 * rows * columns, 0)) / kept
        shrunk[0] = max(shrunk[0], values[0] / 2)
        cleaned[unit][:, channels] = from_time @ (left * shrunk) @ right @ from_space / root

    list(ordered_map(clean, range(len(waveforms))))
    return cleaned


def _whitener(covariance: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a whitening matrix, its inverse, and the effective number of noise dimensions."""
    values, vectors = np.linalg.eigh(covariance.astype(np.float64))
    values = np.maximum(values, 0)
    raised = values + ridge * values.mean()
    return (
        vectors / np.sqrt(raised) @ vectors.T,
        vectors * np.sqrt(raised) @ vectors.T,
        float((values / raised).sum()),
    )
