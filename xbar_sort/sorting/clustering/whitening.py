"""Traces whitened in space and time, in which units are learnt. The chip never sees them."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from xbar_sort.sorting.filters.noise_model import SHRINKAGE, NoiseModel
from xbar_sort.threads import ordered_map

# A wider probe is whitened in blocks of this many channels, each from this many channels around it.
_MAX_JOINT = 64
_BLOCK, _SURROUND = 16, 40
_VALUES_AT_ONCE = 1 << 20


def nearest_channels(distances: np.ndarray, channel: int) -> np.ndarray:
    """Return all channels, nearest first. With no geometry, distance is taken from the channel order."""
    return np.lexsort((np.abs(np.arange(len(distances)) - channel), distances[channel]))


@dataclass(frozen=True)
class Whitener:
    """(C + sI)^(-1/2) at each frequency, as a zero-phase filter that reaches ``reach`` samples each way.

    Each of ``blocks`` holds input channels, output channels and a response (frequencies, inputs, outputs).
    Noise comes out with a variance of 1 in every direction that holds any.
    """

    blocks: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...]
    reach: int

    @classmethod
    def design(cls, noise: NoiseModel, distances: np.ndarray) -> "Whitener":
        variances, reach = noise.variances, max(1, len(noise.spectrum) - 2)
        ridge = SHRINKAGE * float(np.median(variances[variances > 0])) if variances.any() else 1.0
        taper = signal.get_window(("tukey", 0.5), 2 * reach + 3, fftbins=False)[1:-1, None, None]
        size, lags = 1 << (8 * reach).bit_length(), np.arange(-reach, reach + 1)

        def block(channels: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            inputs, kept = channels
            values, vectors = np.linalg.eigh(noise.spectrum[:, inputs[:, None], inputs])
            scaled = vectors[:, kept] / np.sqrt(np.maximum(values, 0) + ridge)[:, None]
            kernel = np.zeros((size, len(inputs), len(kept)), np.float32)
            kernel[lags] = fft.irfft(vectors.conj() @ scaled.transpose(0, 2, 1), axis=0)[lags] * taper
            kernel[:, variances[inputs] == 0] = 0
            return inputs, inputs[kept], fft.rfft(kernel, axis=0)

        return cls(tuple(ordered_map(block, _blocks(distances))), reach)

    def traces(self, traces: np.ndarray) -> np.ndarray:
        """Whiten (samples, channels), by overlap-save."""
        size = 2 * (len(self.blocks[0][2]) - 1)
        step, white = size - 2 * self.reach, np.empty_like(traces)
        chunk = step * max(16, _VALUES_AT_ONCE // (step * traces.shape[1]))

        def whiten(start: int) -> None:
            count = min(chunk, len(traces) - start)
            piece = np.zeros((-(-count // step) * step + 2 * self.reach, traces.shape[1]), np.float32)
            known = traces[max(0, start - self.reach) : start + count + self.reach]
            piece[max(0, self.reach - start) :][: len(known)] = known
            frames = np.lib.stride_tricks.sliding_window_view(piece, size, axis=0)[::step]
            spectra = fft.rfft(frames.transpose(2, 0, 1), axis=0)
            if len(self.blocks) == 1:
                mixed = spectra @ self.blocks[0][2]
            else:
                mixed = np.empty_like(spectra)
                for inputs, outputs, response in self.blocks:
                    mixed[:, :, outputs] = spectra.take(inputs, axis=2) @ response
            result = fft.irfft(mixed, axis=0)[self.reach : self.reach + step].transpose(1, 0, 2)
            white[start : start + count] = result.reshape(-1, traces.shape[1])[:count]

        list(ordered_map(whiten, range(0, len(traces), chunk)))
        return white

    def waveforms(self, waveforms: np.ndarray) -> np.ndarray:
        """Whiten (units, samples, channels)."""
        apart = np.pad(waveforms, ((0, 0), (0, self.reach), (0, 0)))
        white = self.traces(apart.reshape(-1, apart.shape[2])).reshape(apart.shape)
        return np.ascontiguousarray(white[:, : waveforms.shape[1]])


def _blocks(distances: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each block's input channels, and the positions of its output channels among them."""
    if len(distances) <= _MAX_JOINT:
        return [(np.arange(len(distances)),) * 2]
    blocks, waiting = [], np.ones(len(distances), bool)
    while waiting.any():
        near = nearest_channels(distances, int(waiting.argmax()))[:_BLOCK]
        outputs = near[waiting[near]]
        ranks = np.min([np.argsort(nearest_channels(distances, channel)) for channel in outputs], axis=0)
        inputs = np.argsort(ranks, kind="stable")[:_SURROUND]
        blocks.append((inputs, np.flatnonzero(np.isin(inputs, outputs))))
        waiting[outputs] = False
    return blocks
