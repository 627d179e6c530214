"""Templates that the user gave without spike times."""

from dataclasses import dataclass, replace

import numpy as np

_SINC_LOBES = 8


@dataclass(frozen=True)
class InputTemplates:
    """Waveforms (units, samples, channels) as the user gave them, with the spike time at sample ``nbefore``.

    Attributes
    ----------
    passed_stages
        The names of the front-end stages that they have already been through.
    has_scale
        False if they are right only in proportion to each other.
    """

    ids: np.ndarray
    waveforms: np.ndarray
    rate: float
    nbefore: int
    in_microvolts: bool
    passed_stages: tuple[str, ...]
    has_scale: bool

    def on_channels(self, columns: np.ndarray) -> "InputTemplates":
        return replace(self, waveforms=self.waveforms[:, :, columns])

    def resampled(self, rate: float) -> "InputTemplates":
        """Lanczos interpolation. Unlike a polyphase filter, it keeps the spike time on a sample and an offset flat."""
        ratio, old = rate / self.rate, np.arange(self.waveforms.shape[1]) - self.nbefore
        new = np.arange(int(old[0] * ratio), int(old[-1] * ratio) + 1)
        lobes = (new[:, None] / ratio - old) * min(1.0, ratio)
        weights = np.sinc(lobes) * np.sinc(lobes / _SINC_LOBES) * (np.abs(lobes) < _SINC_LOBES)
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        return replace(self, waveforms=weights @ self.waveforms, rate=rate, nbefore=-int(new[0]))

    def without_offsets(self) -> np.ndarray:
        """For when the recording's offset is not known: a baseline that outweighs the spike is taken for it."""
        baselines = np.median(self.waveforms, axis=1, keepdims=True)
        return self.waveforms - baselines * (np.abs(baselines) > np.ptp(self.waveforms, axis=1, keepdims=True) / 4)
