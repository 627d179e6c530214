"""The digital front end: gain, offset and, for wide-band data, a causal band-pass."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal
from spikeinterface.core import BaseRecording

from xbar_sort.chip.mapping import samples_in
from xbar_sort.sorting.preprocessing.traces import (
    read_samples,
    read_through,
    signal_start,
)

BAND_HZ = (300.0, 6000.0)
_ORDER = 2
# Data is wide-band if a quarter of its channels have this share of their power below this frequency.
_LOW_HZ, _LOW_SHARE = 150.0, 0.1
# The survey takes so many pieces from so many seconds. One is live if this share of its samples are new values.
_PIECES, _PIECE_MS, _SURVEY_S, _LIVE_SHARE = 20, 100.0, 30.0, 0.1
_MEDIAN_SAMPLES = 1000
# After this long, the band-pass has forgotten its state to within rounding.
SETTLE_S = 0.04


@dataclass(frozen=True)
class FrontEnd:
    """Turns stored values into ``(value - offsets) * gains``, filtered by ``sections`` if there are any.

    The gains lead to microvolts where the recording states them, and are 1 where it does not.
    """

    offsets: np.ndarray
    gains: np.ndarray
    sections: np.ndarray | None

    @classmethod
    def design(cls, recording: BaseRecording, num_samples: int, band_pass: str) -> "FrontEnd":
        """Fit a front end to the first ``num_samples``, counted through the segments.

        Each figure is a median over short pieces, without the flat ones, so artefacts and gaps do not sway it.
        """
        rate, pieces = recording.sampling_frequency, _survey(recording, num_samples)
        live = (pieces[:, 1:] != pieces[:, :-1]).mean(axis=1) > _LIVE_SHARE
        live |= ~live.any(axis=0)
        some = np.sort(pieces[:, :: max(1, pieces.shape[1] // _MEDIAN_SAMPLES)], axis=1)
        medians = np.median(some[:, [(some.shape[1] - 1) // 2, some.shape[1] // 2]], axis=1).astype(np.float64)
        offsets = np.nanmedian(np.where(live, medians, np.nan), axis=0)
        gains = recording.get_channel_gains()
        gains = np.ones(len(offsets), np.float32) if gains is None else gains.astype(np.float32)
        filtered = band_pass == "on" or (band_pass == "auto" and _is_wide_band(pieces, offsets, live, rate))
        return cls(offsets, gains, band_pass_sections(rate) if filtered else None)

    def apply(self, stored: np.ndarray, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """Float32 traces (samples, channels), and the state to go on from. A state of None starts at rest."""
        # Float32 would round away a small signal that rides on a large offset.
        exact = np.promote_types(stored.dtype, np.float32)
        traces = np.subtract(stored, self.offsets, dtype=exact, order="C").astype(np.float32, copy=False)
        if (self.gains != 1).any():
            traces *= self.gains
        if self.sections is None or not len(traces):
            return traces, state
        if state is None:
            state = signal.sosfilt_zi(self.sections)[:, :, None] * traces[0]
        filtered, state = signal.sosfilt(self.sections, traces, axis=0, zi=state)
        return filtered.astype(np.float32, order="C"), state

    def chunks(self, recording: BaseRecording, segment: int, start: int, stop: int, size: int) -> Iterator[np.ndarray]:
        """Float32 traces (samples, channels) from ``start`` to ``stop``. Their values do not depend on ``size``."""
        state = None
        first = start if self.sections is None else max(0, start - round(SETTLE_S * recording.sampling_frequency))
        for position in range(first, stop, size):
            stored = read_samples(recording, segment, position, min(position + size, stop))
            traces, state = self.apply(stored, state)
            yield traces[max(0, start - position) :]


def band_pass_sections(rate: float) -> np.ndarray:
    """A Butterworth band-pass as second-order sections. Its upper edge stays below half the rate."""
    return signal.butter(_ORDER, (BAND_HZ[0], min(BAND_HZ[1], 0.45 * rate)), "bandpass", fs=rate, output="sos")


def pass_templates(waveforms: np.ndarray, sections: np.ndarray | None, tail: int) -> np.ndarray:
    """Filter scaled waveforms (units, samples, channels) as the traces are, with ``tail`` more samples.

    A waveform cut from wide-band data rides on a baseline of its own. The line through its two ends is
    taken off first, or the filter would ring at the cut.
    """
    padding = ((0, 0), (0, tail), (0, 0))
    if sections is None:
        return np.pad(waveforms, padding)
    ends = max(1, waveforms.shape[1] // 20)
    first, last = waveforms[:, :ends].mean(1, keepdims=True), waveforms[:, -ends:].mean(1, keepdims=True)
    line = first + (last - first) * np.linspace(0, 1, waveforms.shape[1])[:, None]
    return signal.sosfilt(sections, np.pad(waveforms - line, padding), axis=1).astype(np.float32)


def _survey(recording: BaseRecording, num_samples: int) -> np.ndarray:
    """Stored values (pieces, samples, channels), spread over the first seconds that are not flat."""
    rate, first = recording.sampling_frequency, signal_start(recording, num_samples)
    length = min(num_samples - first, round(_SURVEY_S * rate))
    size = min(length, samples_in(_PIECE_MS, rate))
    starts = first + np.linspace(0, length - size, min(_PIECES, length // size)).astype(np.int64)
    return np.stack([read_through(recording, start, start + size) for start in starts.tolist()])


def _is_wide_band(pieces: np.ndarray, offsets: np.ndarray, live: np.ndarray, rate: float) -> bool:
    some, length = slice(None, None, max(1, len(offsets) // 16)), pieces.shape[1]
    tapered = (pieces[:, :, some] - offsets[some]) * signal.get_window("hann", length)[:, None]
    power = np.square(np.abs(fft.rfft(tapered, axis=1)))
    low, total = power[:, fft.rfftfreq(length, 1 / rate) < _LOW_HZ].sum(axis=1), power.sum(axis=1)
    counted = live[:, some] & (total > 0)
    shares = [np.median(low[kept, at] / total[kept, at]) for at, kept in enumerate(counted.T) if kept.any()]
    return bool(shares and np.quantile(shares, 0.75) > _LOW_SHARE)
