"""Sub-sample alignment of snippets (events, channels, samples), and their projection onto a temporal basis."""

from dataclasses import dataclass

import numba
import numpy as np

from xbar_sort.spikes.windows import Window

_COMPONENTS = 8
_PHASES = 16
_SINC_REACH = 4


@dataclass(frozen=True)
class TimeBasis:
    """An orthonormal temporal basis over ``window``.

    ``phased`` (phases, samples, shapes) holds the basis at each sub-sample shift. Snippets are cut wider on each side
    (see `cut`), so that they can be shifted by up to ``reach`` samples.
    """

    window: Window
    reach: int
    phased: np.ndarray

    @classmethod
    def learn(cls, examples: np.ndarray, window: Window, reach: int) -> "TimeBasis":
        """Learn the basis as the principal components of ``examples`` (examples, samples), each normalised."""
        examples = examples / np.maximum(np.linalg.norm(examples, axis=1, keepdims=True), 1e-30)
        shapes = np.linalg.eigh(examples.T @ examples)[1][:, -_COMPONENTS:]
        lags = np.arange(-_SINC_REACH, window.length + _SINC_REACH)[:, None] - np.arange(window.length)
        lags = lags - (np.arange(_PHASES) / _PHASES)[:, None, None]
        lanczos = np.sinc(lags) * np.sinc(lags / _SINC_REACH) * (np.abs(lags) < _SINC_REACH)
        return cls(window, reach, (lanczos @ shapes).astype(np.float32))

    @property
    def cut(self) -> Window:
        """The window that snippets must fill."""
        return self.window.widened(self.reach + _SINC_REACH)

    def features(self, snippets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return features (events, channels, shapes) of snippets shifted by ``offsets``, up to ``reach`` samples."""
        steps = np.rint((np.clip(offsets, -self.reach, self.reach) + self.reach) * _PHASES).astype(np.int64)
        starts, phases = np.divmod(steps, _PHASES)
        windows = np.lib.stride_tricks.sliding_window_view(snippets, self.phased.shape[1], axis=2)
        return windows[np.arange(len(snippets)), :, starts] @ self.phased[phases]

    def offsets(self, snippets: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return the sub-sample shift at which each snippet best matches ``target`` (channels, shapes)."""
        return peak_places(correlations(snippets, target @ self.phased[0].T)) - self.reach


@numba.njit(cache=True, nogil=True, fastmath=True)
def correlations(snippets: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Cross-correlate snippets with a shorter ``target`` (channels, samples), and return (events, lags)."""
    scores = np.zeros((len(snippets), snippets.shape[2] - target.shape[1] + 1), np.float32)
    for event in range(len(snippets)):
        for channel in range(len(target)):
            for lag in range(scores.shape[1]):
                total, piece = np.float32(0), snippets[event, channel, lag:]
                for tap in range(target.shape[1]):
                    total += piece[tap] * target[channel, tap]
                scores[event, lag] += total
    return scores


def peak_places(scores: np.ndarray) -> np.ndarray:
    """Return the position of each row's maximum, refined by a parabola through it and its two neighbours."""
    best = np.clip(scores.argmax(axis=1), 1, scores.shape[1] - 2)
    before, peak, after = (scores[np.arange(len(scores)), best + shift] for shift in (-1, 0, 1))
    bend = before - 2 * peak + after
    return best + np.clip(np.divide(before - after, 2 * bend, out=np.zeros_like(bend), where=bend < 0), -1, 1)
