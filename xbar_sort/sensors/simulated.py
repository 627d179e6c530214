"""Simulated surrogates for the recordings of Gupta et al., which are not public."""

from typing import NamedTuple

import numpy as np
from scipy import signal
from spikeinterface.core import NumpyRecording, NumpySorting

# The retina recordings' rate and length, and the centres (row, column) of the array's three regions.
RETINA_RATE_HZ, RETINA_SAMPLES = 12200.0, 63016
ARRAY_SHAPE, ARRAY_CENTRES = (16, 14), ((3, 4), (7, 10), (11, 7))
_DEAD_S, _SPIKE_S = 3e-3, 4e-3
_PIXEL_UM, _FOOTPRINT_PIXELS = 7.4, 1.2


class StandIn(NamedTuple):
    recording: NumpyRecording
    truth: NumpySorting


def retina_trace(seed: int) -> StandIn:
    """Simulate one channel with about 80 spikes, as in the papers' busier trace, of 5 to 10 times the noise."""
    return _simulate(RETINA_RATE_HZ, RETINA_SAMPLES, np.array([[-5.0], [-7.5], [-10.0]]), [0.15] * 3, 5.2, seed)


def retina_array(seed: int, shape: tuple[int, int] = ARRAY_SHAPE) -> StandIn:
    """Simulate a grid of pixels under three neurons, which fire at 15 Hz with peaks of 14 times the noise."""
    pixels = np.indices(shape).reshape(2, -1).T
    squares = np.square(pixels - np.array(ARRAY_CENTRES)[:, None]).sum(axis=-1)
    footprints = -14 * np.exp(-squares / (2 * _FOOTPRINT_PIXELS**2))
    made = _simulate(RETINA_RATE_HZ, RETINA_SAMPLES, footprints, [0.15] * 3, 15.0, seed)
    made.recording.set_dummy_probe_from_locations(_PIXEL_UM * pixels[:, ::-1], shape_params={"radius": 3})
    return made


def three_units(seed: int) -> StandIn:
    """Simulate 20 s at 24 kHz of three upward spike shapes, with the sorter paper's peaks over its noise of 0.1."""
    return _simulate(24000.0, 480_000, np.array([[10.42], [9.68], [8.5]]), [0.2, 0.15, 0.11], 20.0, seed)


def _simulate(
    rate: float, num_samples: int, footprints: np.ndarray, widths_ms: list[float], rate_hz: float, seed: int
) -> StandIn:
    """Add spikes, each a Gaussian peak and a slower rebound at a sub-sample time, to unit noise of 300-3000 Hz."""
    rng = np.random.default_rng(seed)
    white = rng.standard_normal((footprints.shape[1], num_samples), np.float32)
    noise = signal.sosfilt(signal.butter(2, (300, 3000), "bandpass", fs=rate, output="sos").astype(np.float32), white)
    traces, trains = np.ascontiguousarray(noise.T / noise.std()), {}
    lags = np.arange(-round(_SPIKE_S * rate / 2), round(_SPIKE_S * rate / 2))
    for unit, (footprint, width_ms) in enumerate(zip(footprints, widths_ms, strict=True)):
        times = rate * np.cumsum(_DEAD_S + rng.exponential(1 / rate_hz - _DEAD_S, int(num_samples / rate / _DEAD_S)))
        times = times[times < num_samples - len(lags)]
        trains[unit] = np.rint(times).astype(np.int64)
        for time, frame in zip(times, trains[unit], strict=True):
            x = (frame + lags - time) / rate * 1000 / width_ms
            traces[frame + lags] += np.outer(np.exp(-(x**2) / 2) - 0.35 * np.exp(-((x - 4.5) ** 2) / 8), footprint)
    return StandIn(NumpyRecording(traces, rate), NumpySorting.from_unit_dict(trains, rate))
