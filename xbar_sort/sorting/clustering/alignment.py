"""Aligning snippets (events, channels, samples) between samples, and reducing them to a few shapes in time."""

from dataclasses import dataclass

import numba
import numpy as np

from xbar_sort.spikes.windows import Window

_COMPONENTS = 8
_PHASES = 16
_SINC_REACH = 4


@dataclass(frozen=True)
class TimeBasis:
    """Orthonormal shapes over ``window``. ``phased`` (phases, samples, shapes) holds them at each fraction of a sample.

    Snippets are cut ``margin`` samples wider on each side, so that they can be moved by ``reach``.
    """

    window: Window
    reach: int
    phased: np.ndarray

    @classmethod
    def learn(cls, examples: np.ndarray, window: Window, reach: int) -> "TimeBasis":
        """The principal components of (examples, samples), each of which counts alike."""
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
        """(events, channels, shapes) of events that lie ``offsets`` samples, ``reach`` at most, after their frames."""
        steps = np.rint((np.clip(offsets, -self.reach, self.reach) + self.reach) * _PHASES).astype(np.int64)
        starts, phases = np.divmod(steps, _PHASES)
        windows = np.lib.stride_tricks.sliding_window_view(snippets, self.phased.shape[1], axis=2)
        return windows[np.arange(len(snippets)), :, starts] @ self.phased[phases]

    def offsets(self, snippets: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Where each snippet best matches the features ``target`` (channels, shapes)."""
        return peak_places(correlations(snippets, target @ self.phased[0].T)) - self.reach


@numba.njit(cache=True, nogil=True, fastmath=True)
def correlations(snippets: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(events, lags) of snippets with a shorter ``target`` (channels, samples)."""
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
    """Where each row is highest, by the parabola through its three highest neighbours."""
    best = np.clip(scores.argmax(axis=1), 1, scores.shape[1] - 2)
    before, peak, after = (scores[np.arange(len(scores)), best + shift] for shift in (-1, 0, 1))
    bend = before - 2 * peak + after
    return best + np.clip(np.divide(before - after, 2 * bend, out=np.zeros_like(bend), where=bend < 0), -1, 1)
