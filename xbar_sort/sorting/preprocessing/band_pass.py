"""The front end's causal Butterworth band-pass, for wide-band data."""

from functools import cache

import numba
import numpy as np
from scipy import fft, signal

from xbar_sort.chip.circuits import Circuits
from xbar_sort.cost.backend import StageHardware
from xbar_sort.sorting.preprocessing.stage import SignalSample, Stage

BAND_HZ = (300.0, 6000.0)
_SECTIONS = 2
# Data is wide-band if a quarter of its channels have this share of their power below this frequency.
_LOW_HZ, _LOW_SHARE = 150.0, 0.1
# It is enough that they do for this share of the time, as when mains hum comes and goes.
_LOW_TIME = 0.1
# After this long, the filter has forgotten its state to within rounding.
_SETTLE_S = 0.04
# The filter's group delay at 1 kHz.
_DELAY_S = 108e-6


@cache
def band_pass_sections(rate: float) -> np.ndarray:
    """Return the filter as second-order sections. Its upper edge stays below half the sampling rate."""
    return signal.butter(_SECTIONS, (BAND_HZ[0], min(BAND_HZ[1], 0.45 * rate)), "bandpass", fs=rate, output="sos")


class BandPass(Stage):
    """Keeps the spike band, from 300 Hz to 6 kHz."""

    name = "band_pass"

    def __init__(self, sample: SignalSample) -> None:
        self.sections, self.context_samples = band_pass_sections(sample.rate), round(_SETTLE_S * sample.rate)

    def is_needed(self, sample: SignalSample) -> bool:
        some, length = slice(None, None, max(1, sample.live.shape[1] // 16)), sample.pieces.shape[1]
        tapered = sample.pieces[:, :, some] * signal.get_window("hann", length)[:, None]
        power = np.square(np.abs(fft.rfft(tapered, axis=1)))
        low, total = power[:, fft.rfftfreq(length, 1 / sample.rate) < _LOW_HZ].sum(axis=1), power.sum(axis=1)
        counted = sample.live[:, some] & (total > 0)
        shares = [
            np.quantile(low[kept, at] / total[kept, at], 1 - _LOW_TIME)
            for at, kept in enumerate(counted.T)
            if kept.any()
        ]
        return bool(shares and np.quantile(shares, 0.75) > _LOW_SHARE)

    def apply(self, traces: np.ndarray, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        if state is None:
            state = signal.sosfilt_zi(self.sections)[:, :, None] * traces[0]
        state = state.copy()
        return _filter(self.sections, np.ascontiguousarray(traces, np.float32), state), state

    def apply_to_templates(self, waveforms: np.ndarray, length: int) -> np.ndarray:
        """Filter templates, each of which has its own baseline if it was cut from wide-band data.

        The line through its two ends is taken off first, or the filter would ring at the cut.
        """
        given, ends = waveforms[:, :length], max(1, length // 20)
        first, last = given[:, :ends].mean(1, keepdims=True), given[:, -ends:].mean(1, keepdims=True)
        line = first + (last - first) * np.linspace(0, 1, length)[:, None]
        line = np.pad(line, ((0, 0), (0, waveforms.shape[1] - length), (0, 0)))
        return signal.sosfilt(self.sections, waveforms - line, axis=1).astype(np.float32)

    def hardware(self, words: Circuits) -> StageHardware:
        """Describe the circuits. A Butterworth numerator is 1, ±2, 1, so a section needs only two multiplications.

        Each addition takes a cycle.
        """
        state, product = words.state_bits, words.state_bits * words.coefficient_bits
        return StageHardware(
            # A section reads two states and writes one.
            actions={"multiply": 2 * _SECTIONS * product, "add": 4 * _SECTIONS * state, "latch": 3 * _SECTIONS * state},
            per_channel={"multiply": product, "add": state, "latch": 2 * _SECTIONS * state},
            shared={"latch": 2 * _SECTIONS * words.coefficient_bits},
            cycles=4 * _SECTIONS,
            delay_s=_DELAY_S,
            output_bits=state,
        )


@numba.njit(cache=True, nogil=True)
def _filter(sections: np.ndarray, traces: np.ndarray, state: np.ndarray) -> np.ndarray:
    """SciPy's ``sosfilt`` along the first axis, many times sooner, as it takes all channels side by side."""
    filtered, row = np.empty_like(traces), np.empty(traces.shape[1])
    for frame in range(len(traces)):
        for channel in range(len(row)):
            row[channel] = traces[frame, channel]
        for section in range(len(sections)):
            (b0, b1, b2, _, a1, a2), first, second = sections[section], state[section, 0], state[section, 1]
            for channel in range(len(row)):
                value = row[channel]
                row[channel] = result = b0 * value + first[channel]
                first[channel] = b1 * value - a1 * result + second[channel]
                second[channel] = b2 * value - a2 * result
        for channel in range(len(row)):
            filtered[frame, channel] = row[channel]
    return filtered
