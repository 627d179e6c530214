"""Detecting spikes of unknown units in whitened traces, with a bank of generic matched filters."""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import sparse

from xbar_sort.sorting.clustering.peaks import detect_peaks
from xbar_sort.sorting.clustering.splitting import partition
from xbar_sort.sorting.clustering.whitening import nearest_channels
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.spikes.waveforms import noise_levels
from xbar_sort.threads import ordered_map

_SHAPE_MS = 0.5
_SHAPES = 3
_MIN_EXAMPLES = 10
_MAX_EXAMPLES = 3000
# A wide spatial profile is a Gaussian over this many channels. Its σ is the distance to the third nearest neighbour.
_FOOTPRINT_CHANNELS = 10
_VALUES_AT_ONCE = 1 << 17
_SURVEYED_PIECES = 16


@dataclass(frozen=True)
class Prototypes:
    """Generic templates for detection.

    They combine temporal ``shapes`` (shapes, taps) with a single channel, or with the wide spatial profile around it in
    ``sparsity`` (channels, channels).
    """

    shapes: np.ndarray
    sparsity: sparse.csr_array

    @classmethod
    def learn(cls, white: np.ndarray, calibration: CalibrationData) -> "Prototypes":
        """Take the shapes from the peaks that stand out on a single whitened channel."""
        reach = calibration.samples(_SHAPE_MS)
        levels = noise_levels(white)
        frames, channels = detect_peaks(
            white * (calibration.noise_levels / np.where(levels > 0, levels, np.inf)), calibration
        )
        whole = (frames >= reach) & (frames < len(white) - reach)
        frames, channels = frames[whole], channels[whole]
        shapes = np.eye(1, 2 * reach + 1, reach)
        if len(frames) >= _MIN_EXAMPLES:
            frames, channels = (part[:: -(-len(frames) // _MAX_EXAMPLES)] for part in (frames, channels))
            examples = white[frames[:, None] + np.arange(-reach, reach + 1), channels[:, None]]
            examples *= np.sign(examples[:, [reach]]) / np.linalg.norm(examples, axis=1, keepdims=True)
            labels = partition(examples, min(_SHAPES, len(examples) // _MIN_EXAMPLES))
            shapes = np.array([examples[labels == label].mean(axis=0) for label in np.unique(labels)])
        return cls(shapes.astype(np.float32), _footprints(calibration.distances))

    def detect(self, white: np.ndarray, calibration: CalibrationData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the samples and channels where the best filter exceeds its noise, and whether each is positive."""
        reach, chunk = self.shapes.shape[1] // 2, max(512, _VALUES_AT_ONCE // white.shape[1])
        starts = range(reach, len(white) - reach, chunk)
        # Scores are scaled to each channel's noise, which is what detect_peaks expects.
        best = np.zeros_like(white)

        def scores(start: int) -> np.ndarray:
            piece = np.ascontiguousarray(white[start - reach : start + chunk + reach].T)
            both = np.zeros((2, len(self.shapes), len(piece), piece.shape[1] - 2 * reach), np.float32)
            _correlate(piece, self.shapes, both[0])
            for narrow, wide in zip(*both, strict=True):
                wide[:] = self.sparsity @ narrow
            return both.reshape(-1, *both.shape[2:])

        if len(starts):
            surveyed = starts[:: -(-len(starts) // _SURVEYED_PIECES)]
            stride = max(1, len(surveyed) * min(chunk, len(white)) // 8000)
            sample = np.concatenate([scores(start)[:, :, ::stride].copy() for start in surveyed], axis=2)
            levels = noise_levels(sample.reshape(-1, sample.shape[2]).T).reshape(-1, white.shape[1])
            weights = (calibration.noise_levels / np.where(levels > 0, levels, np.inf)).astype(np.float32)
            list(ordered_map(lambda start: _keep_best(scores(start), weights, best[start:]), starts))
        frames, channels = detect_peaks(best, calibration)
        return frames, channels, best[frames, channels] > 0


@numba.njit(cache=True, nogil=True, fastmath=True)
def _correlate(traces: np.ndarray, shapes: np.ndarray, scores: np.ndarray) -> None:
    """Correlate ``traces`` (channels, samples) with ``shapes``, and add to ``scores`` (shapes, channels, samples)."""
    for channel in range(len(traces)):
        for shape in range(len(shapes)):
            row = scores[shape, channel]
            for tap in range(shapes.shape[1]):
                weight, source = shapes[shape, tap], traces[channel, tap:]
                for frame in range(len(row)):
                    row[frame] += weight * source[frame]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _keep_best(scores: np.ndarray, weights: np.ndarray, best: np.ndarray) -> None:
    """Write to ``best`` (frames, channels) the weighted score (filters, channels, frames) furthest from zero."""
    row = np.empty(scores.shape[2], np.float32)
    for channel in range(scores.shape[1]):
        row[:] = 0
        for index in range(len(scores)):
            weight, source = weights[index, channel], scores[index, channel]
            for frame in range(len(row)):
                value = weight * source[frame]
                row[frame] = value if abs(value) > abs(row[frame]) else row[frame]
        for frame in range(len(row)):
            best[frame, channel] = row[frame]


def _footprints(distances: np.ndarray) -> sparse.csr_array:
    weights = np.zeros(distances.shape, np.float32)
    for channel, row in enumerate(distances):
        near = nearest_channels(distances, channel)[:_FOOTPRINT_CHANNELS]
        width = row[near[:4]].max()
        weights[channel, near] = np.exp(-((row[near] / width) ** 2) / 2) if width else 0.5
        weights[channel, channel] = 1
    return sparse.csr_array(weights)
