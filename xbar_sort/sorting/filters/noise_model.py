"""The space-time covariance of the noise, and the whitened matched filters that are solved from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, signal

from xbar_sort.sorting.filters.toeplitz import solve_filters
from xbar_sort.threads import ordered_map

SHRINKAGE = 0.05
_MAX_VALUES = 1 << 25
_MAX_FRAMES = 2048
_FRAMES_AT_ONCE = 16
# A frame with this many times the usual power is an artefact, not noise.
_LOUD = 5.0
# The mean of N referenced channels is given this / N times the usual noise: a spike loses little to the mean of many.
_FILLING = 200.0


@dataclass(frozen=True)
class NoiseModel:
    """Stationary noise, described by its cross-spectrum (frequencies, channels, channels).

    For white noise, the spectrum equals the variance. ``empty_directions`` is as in `CalibrationData`.
    """

    spectrum: np.ndarray
    empty_directions: np.ndarray | None = None

    @classmethod
    def measure(cls, residual: np.ndarray, num_taps: int) -> "NoiseModel":
        """Welch's estimate from traces (samples, channels), fine enough for filters of ``num_taps``."""
        size = _frame_size(num_taps)
        if len(residual) < size:
            residual = np.pad(residual, ((0, size - len(residual)), (0, 0)))
        frames = np.lib.stride_tricks.sliding_window_view(residual, size, axis=0).transpose(0, 2, 1)
        most = min(_MAX_FRAMES, _MAX_VALUES // frames[0].size)
        frames = frames[:: max(size // 2, len(frames) // most)]
        power = np.einsum("nsc,nsc->n", frames, frames)
        usual = np.flatnonzero((power > 0) & (power <= _LOUD * np.median(power[power > 0]))) if power.any() else [0]
        taper = signal.get_window("hann", size)
        taper = (taper / np.sqrt(len(usual) * np.square(taper).sum())).astype(np.float32)[:, None]
        num_channels = residual.shape[1]
        # Each frequency's result takes the place of its frames.
        room = np.empty((size // 2 + 1, 2 * max(len(usual), num_channels), num_channels), np.float32)
        parts = room[:, : 2 * len(usual)].reshape(len(room), 2, -1, num_channels)
        spectrum = room[:, : 2 * num_channels].reshape(len(room), num_channels, -1).view(np.complex64)

        def transform(first: int) -> None:
            some = slice(first, first + _FRAMES_AT_ONCE)
            spectra = fft.rfft(frames[usual[some]] * taper, axis=1).transpose(1, 0, 2)
            parts[:, 0, some], parts[:, 1, some] = spectra.real, spectra.imag

        def multiply(frequency: int) -> None:
            """Compute one frequency's cross-spectrum from real products, whose symmetries halve the work."""
            both, crossed = parts[frequency].reshape(-1, num_channels), parts[frequency, 1].T @ parts[frequency, 0]
            spectrum[frequency].real, spectrum[frequency].imag = both.T @ both, crossed - crossed.T

        list(ordered_map(transform, range(0, len(usual), _FRAMES_AT_ONCE)))
        list(ordered_map(multiply, range(len(parts))))
        return cls(np.ascontiguousarray(spectrum))

    @classmethod
    def white(cls, variance: float, num_channels: int, num_taps: int) -> "NoiseModel":
        one = variance * np.eye(num_channels, dtype=np.complex64)
        return cls(np.broadcast_to(one, (_frame_size(num_taps) // 2 + 1, *one.shape)))

    @cached_property
    def spatial(self) -> np.ndarray:
        """The covariance (channels, channels) of samples taken at the same time."""
        ends = (self.spectrum[0] + self.spectrum[-1]).real / 2
        return (self.spectrum.sum(axis=0).real - ends) / (len(self.spectrum) - 1)

    @property
    def variances(self) -> np.ndarray:
        return self.spatial.diagonal()

    def filters(self, waveforms: np.ndarray, supports: np.ndarray, shrinkage: float = SHRINKAGE) -> np.ndarray:
        """Solve (C + sI) w = t for each waveform t (units, taps, channels), on the weights that ``supports`` marks.

        C is the space-time covariance and s is ``shrinkage`` times the median variance, which keeps the
        filters from leaning on bands that hold no noise, where device errors would swamp them.
        """
        variances = self.variances
        ridge = shrinkage * float(np.median(variances[variances > 0])) if variances.any() else 1.0
        patterns, groups = np.unique(supports.any(axis=1), axis=0, return_inverse=True)

        def solve(group: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            units, channels = np.flatnonzero(groups == group), np.flatnonzero(patterns[group])
            targets, masks = (np.array([part[unit][:, channels] for unit in units]) for part in (waveforms, supports))
            return units, channels, solve_filters(*self._filled(channels), ridge, targets, masks)

        filters = np.zeros(waveforms.shape, waveforms.dtype)
        for units, channels, solved in ordered_map(solve, np.flatnonzero(patterns.any(axis=1)).tolist()):
            filters[units[:, None], :, channels] = solved.transpose(0, 2, 1)
        return filters

    def _filled(self, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a spectrum with noise put into the empty directions, and the indices of ``channels`` in it.

        An empty direction holds no noise, but no spike either. A denoised template does reach into it, and a filter
        that leant on that part would find real spikes far too small.
        """
        if self.empty_directions is None or not self.empty_directions.size:
            return self.spectrum, channels
        spectrum, patterns = self.spectrum[:, channels[:, None], channels], self.empty_directions[channels]
        patterns = patterns * np.linalg.norm(patterns, axis=1, keepdims=True)
        usual = np.median(np.einsum("fcc->fc", spectrum).real, axis=1)
        added = _FILLING * usual[:, None, None] * (patterns @ patterns.T)
        return np.ascontiguousarray(spectrum + added.astype(np.float32)), np.arange(len(channels))


def _frame_size(num_taps: int) -> int:
    return 1 << (2 * num_taps).bit_length()
