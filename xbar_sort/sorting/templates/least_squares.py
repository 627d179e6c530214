"""Joint least-squares estimation of all templates, which removes the bias that colliding spikes add to a mean."""

import numba
import numpy as np

from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.windows import Window
from xbar_sort.threads import ordered_map

# Conjugate gradients are stopped early, since the fit is ill-posed for units that always fire together.
_ITERATIONS = 4
# The fit is good enough once its error is this share of the plain means'.
_TOLERANCE = 0.04
# Channels do not affect each other. This many are fitted together, this many frames at a time, which fits the cache.
_CHANNELS, _FRAMES = 16, 2048


def fit_templates_lstsq(
    traces: np.ndarray, spikes: Spikes, window: Window, sparsity: np.ndarray, iterations: int = _ITERATIONS
) -> np.ndarray:
    """Fit templates (units, samples, channels) that are zero outside ``sparsity`` (units, channels).

    With no ``iterations`` they are the plain means.
    """
    spikes = spikes[np.argsort(spikes.frames, kind="stable")].moved(-window.before)
    waveforms = np.zeros((len(sparsity), window.length, traces.shape[1]), np.float32)

    def fit(first: int) -> None:
        channels = slice(first, first + _CHANNELS)
        present = np.asarray(sparsity[:, channels].any(axis=1))
        mask = np.repeat(sparsity[present, None, channels], window.length, axis=1)
        waveforms[present, :, channels] = _fit(traces, first, spikes.of_units(present), mask, iterations)

    list(ordered_map(fit, range(0, traces.shape[1], _CHANNELS)))
    return waveforms


def _fit(traces: np.ndarray, first_channel: int, starts: Spikes, mask: np.ndarray, iterations: int) -> np.ndarray:
    """The waveforms where ``mask`` (units, samples, channels from the first on) is set."""
    weights = mask / np.maximum(starts.counts(len(mask)), 1).astype(np.float32)[:, None, None]

    def sums(waveforms: np.ndarray, of_traces: bool = False) -> np.ndarray:
        return _snippet_sums(traces, first_channel, of_traces, starts.frames, starts.units, waveforms)

    given = sums(weights, of_traces=True)
    fit = given * weights
    if not iterations:
        return fit
    residual, direction, progress, first = given - sums(fit), np.zeros_like(fit), np.inf, None
    for _ in range(iterations):
        guess = residual * weights
        progress, previous = float(np.vdot(guess, residual)), progress
        first = first or progress
        if progress <= _TOLERANCE**2 * first:
            break
        direction = guess + progress / previous * direction
        change = sums(direction)
        step = progress / max(float(np.vdot(direction, change)), progress / 4)
        fit, residual = fit + step * direction, residual - step * change
    return fit


@numba.njit(cache=True, nogil=True)
def _snippet_sums(
    traces: np.ndarray,
    first_channel: int,
    of_traces: bool,
    starts: np.ndarray,
    units: np.ndarray,
    waveforms: np.ndarray,
) -> np.ndarray:
    """Sum each unit's snippets, cut from the traces if ``of_traces``, or else from its spikes' reconstruction.

    The reconstruction superposes ``waveforms`` at the spikes of all units. The result is shaped as ``waveforms``.
    """
    _, taps, width = waveforms.shape
    sums, block = np.zeros(waveforms.size, np.float32), np.empty(_FRAMES * width, np.float32)
    flat, source = waveforms.reshape(-1), traces[:, first_channel : first_channel + width]
    for first in range(0, len(traces), _FRAMES):
        length = min(_FRAMES, len(traces) - first)
        low, high = np.searchsorted(starts, first - taps + 1), np.searchsorted(starts, first + length)
        if low == high:
            continue
        if of_traces:
            for frame in range(np.uint64(length)):
                for channel in range(np.uint64(width)):
                    block[frame * np.uint64(width) + channel] = source[np.uint64(first) + frame, channel]
        else:
            block[:] = 0
        for to_block in range(not of_traces, -1, -1):
            for spike in range(low, high):
                start = starts[spike] - first
                skip, count = max(0, -start), (min(taps, length - start) - max(0, -start)) * width
                there, own = (start + skip) * width, (units[spike] * taps + skip) * width
                if to_block:
                    _add(block, there, flat, own, count)
                else:
                    _add(sums, own, block, there, count)
    return sums.reshape(waveforms.shape)


@numba.njit(cache=True, nogil=True)
def _add(target: np.ndarray, to: int, source: np.ndarray, start: int, count: int) -> None:
    for index in range(np.uint64(count)):
        target[np.uint64(to) + index] += source[np.uint64(start) + index]
