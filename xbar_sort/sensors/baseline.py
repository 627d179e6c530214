"""The papers' software detector: PCA on a cube of neighbouring pixels and samples, then a threshold."""

import numpy as np
from scipy import stats
from sklearn.decomposition import PCA

from xbar_sort.chip.mapping import samples_in
from xbar_sort.sensors.signals import Signal
from xbar_sort.switching.descriptions import BaselineCard

_NOISE_CUBES = 5000
_QUIET_SIGMAS = 4.0


def baseline_events(signal: Signal, card: BaselineCard) -> list[np.ndarray]:
    """Return the sample indices of each channel's events.

    A cube of neighbouring pixels and samples is projected on the noise's leading principal components, and whitened.
    It is an event if that vector is too long for Gaussian noise, and the channel's own sample is a peak above
    ``card.own_sigmas``.
    """
    scales, live = signal.scales, np.flatnonzero(signal.levels > 0)
    lags = np.arange(card.samples) - card.samples // 2
    dead, half = samples_in(card.dead_ms, signal.rate), card.samples // 2
    pixels = {channel: _nearest(signal, channel, live, card.pixels) for channel in live.tolist()}

    def cubes(samples: np.ndarray, frames: np.ndarray, channel: int) -> np.ndarray:
        values = samples[(frames[:, None] + lags)[..., None], pixels[channel]] * scales[pixels[channel]]
        return values.reshape(len(frames), card.samples * len(pixels[channel]))

    traces, models = signal.calibration.traces, {}
    for channel in live.tolist():
        noise = cubes(traces, np.linspace(half, len(traces) - half - 1, _NOISE_CUBES).astype(int), channel)
        sizes = np.abs(noise).max(axis=1)
        quiet = noise[(sizes > 0) & (sizes <= max(_QUIET_SIGMAS, np.median(sizes[sizes > 0])))]
        pca = PCA(card.kept_variance, whiten=True, svd_solver="covariance_eigh").fit(quiet.astype(np.float64))
        limit = stats.chi2.isf(2 * stats.norm.sf(card.threshold_sigmas), pca.n_components_)
        models[channel] = pca.components_.T / np.sqrt(pca.explained_variance_ * limit)
    found: list[list[np.ndarray]] = [[np.empty(0, np.int64)] for _ in scales]
    reach = max(dead, half)
    for span in signal.spans(reach, reach):
        rows, columns = np.nonzero(span.samples[reach : reach + span.count] * scales > card.own_sigmas)
        for channel in np.unique(columns):
            frames = rows[columns == channel] + reach
            around = signal.polarity * span.samples[frames[:, None] + np.arange(-dead, dead + 1), channel]
            frames = frames[around.argmax(axis=1) == dead]
            lengths = np.square(cubes(span.samples, frames, channel) @ models[channel]).sum(axis=1)
            found[channel].append(frames[lengths > 1] + span.first - reach)
    return [np.concatenate(parts) for parts in found]


def _nearest(signal: Signal, channel: int, live: np.ndarray, count: int) -> np.ndarray:
    """Return the channel and its nearest live neighbours, in space or, with no geometry, in the file's order."""
    return live[np.lexsort((np.abs(live - channel), signal.calibration.distances[channel, live]))[:count]]
