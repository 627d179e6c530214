"""A recording in microvolts of four units beside a column of contacts, to which tests add faults."""

import warnings

import numpy as np
from scipy import signal
from spikeinterface.core import NumpyRecording, NumpySorting, Templates

import xbar_sort as xs

RATE, LENGTH, BEFORE, NOISE_UV = 20_000.0, 240_000, 20, 10.0
HALF, FRAMES = LENGTH // 2, np.arange(LENGTH)
PEAKS_UV = (110, 160, 130, 190)


def waveforms(num_channels=8, peaks=PEAKS_UV, moved_um=0.0):
    time = (np.arange(60) - BEFORE)[:, None] / np.array([3.0, 3.6, 4.2, 3.3])
    courses = (time**2 - 1) * np.exp(-(time**2) / 2) + 0.2 * time * np.exp(-(time**2) / 4)
    places = 20 * (num_channels - 1) * np.array([0.15, 0.4, 0.6, 0.85]) + moved_um
    reach = 1 / (1 + ((20 * np.arange(num_channels) - places[:, None]) / 20) ** 2)
    return np.einsum("u,tu,uc->utc", peaks, courses, reach / reach.max(axis=1, keepdims=True)).astype(np.float32)


def trains(rate_hz=12):
    rng = np.random.default_rng(10)
    frames = [100 + np.cumsum(60 + rng.exponential(RATE / rate_hz, 20 * rate_hz)).astype(int) for _ in PEAKS_UV]
    return [train[train < LENGTH - 100] for train in frames]


def noise(num_channels=8, seed=11):
    white = np.random.default_rng(seed).standard_normal((LENGTH, num_channels))
    band = signal.sosfilt(signal.butter(2, (300, 6000), "bandpass", fs=RATE, output="sos"), white, axis=0)
    return (NOISE_UV * band / band.std()).astype(np.float32)


def traces(spikes=None, num_channels=8, shapes_at=None):
    """``shapes_at`` gives the waveforms at a share of the recording's length."""
    result, fixed = noise(num_channels), waveforms(num_channels)
    for unit, train in enumerate(trains() if spikes is None else spikes):
        for frame in train:
            result[frame - BEFORE :][:60] += (shapes_at(frame / LENGTH) if shapes_at else fixed)[unit]
    return result


def recording(samples):
    result = NumpyRecording(samples, RATE)
    result.set_dummy_probe_from_locations(np.outer(np.arange(samples.shape[1]), [0.0, 20.0]))
    return result


def labels(spikes=None, stop=HALF):
    return NumpySorting.from_unit_dict({u: t[t < stop] for u, t in enumerate(spikes or trains())}, RATE)


def templates(shapes):
    return Templates(np.ascontiguousarray(shapes), RATE, BEFORE, is_in_uV=False)


def sort(samples, given=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xs.XbarWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return xs.sort(recording(samples), given, **options)


def stream(sorter, samples, size=1000):
    """Push samples, and return the spikes, and each warning with the time at which it came."""
    spikes, told = [], []
    for start in [*range(0, len(samples), size), len(samples)]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            spikes.append(sorter.push(samples[start : start + size]) if start < len(samples) else sorter.finish())
        told += [(start / RATE, str(one.message)) for one in caught]
    return np.concatenate(spikes), told
