"""How much each unit's amplitude varies: in bursts, and as a cell fades or the probe moves."""

import numpy as np

from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.windows import Window

_MIN_SPIKES, _MOST_SPIKES = 20, 300
_CHANNELS, _REACH_SHARE = 8, 0.15
# The quantiles that a spread is measured between, and how many σ of a normal distribution lie between them.
_QUANTILES, _SIGMAS_BETWEEN = (0.07, 0.93), 2.95


def amplitude_spreads(residual: np.ndarray, spikes: Spikes, templates: np.ndarray, window: Window) -> np.ndarray:
    """Return the standard deviation of each unit's relative amplitude, less what the noise adds, or 0 if unknown.

    ``residual`` is the traces with ``spikes`` subtracted, so that colliding spikes do not count.
    """
    spreads, reach = np.zeros(len(templates)), round(_REACH_SHARE * window.length)
    lags, whole = np.arange(-reach, reach + 1), spikes[window.fits(spikes.frames, len(residual))]
    anywhere = np.linspace(window.before, len(residual) - window.length, _MOST_SPIKES).astype(np.int64)
    for unit in np.flatnonzero(whole.counts(len(templates))[: len(templates)] >= _MIN_SPIKES):
        own, channels = whole[whole.units == unit], np.argsort(-np.abs(templates[unit]).max(axis=0))[:_CHANNELS]
        own, shape = (
            own[np.arange(0, len(own), -(-len(own) // _MOST_SPIKES))],
            templates[unit][window.before + lags][:, channels],
        )
        axis = shape / max(float(np.square(shape).sum()), 1e-30)
        left, noise = (
            np.einsum("ntc,tc->n", residual[(frames[:, None] + lags)[..., None], channels], axis)
            for frames in (own.frames, anywhere)
        )
        total, chance = (np.diff(np.quantile(values, _QUANTILES))[0] for values in (own.amplitudes + left, noise))
        spreads[unit] = np.sqrt(max(total**2 - chance**2, 0)) / _SIGMAS_BETWEEN
    return spreads
