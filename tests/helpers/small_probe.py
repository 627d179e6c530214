"""A short recording of three units on six channels, with every spike planted at a known frame."""

import numpy as np
from spikeinterface.core import NumpyRecording, NumpySorting, Templates

RATE = 10_000.0
CHANNELS = 6
BEFORE, TAPS = 10, 30
LENGTH = 30_000


def waveform(place, width=2.0, size=12.0):
    """A trough of `size` at sample BEFORE, over channel `place`, in deviations of the noise."""
    time = (np.arange(TAPS) - BEFORE) / width
    shape = (time**2 - 1) * np.exp(-(time**2) / 2) + 0.15 * time * np.exp(-(time**2) / 4)
    return (size * np.outer(shape, np.exp(-((np.arange(CHANNELS) - place) ** 2) / 3))).astype(np.float32)


WAVEFORMS = np.stack([waveform(1, 1.6), waveform(2.2, 2.4), waveform(4, 2.0, size=9)])


def spaced_trains(num_units=3, length=LENGTH, seed=0):
    """Spikes that do not overlap, at uneven intervals."""
    rng = np.random.default_rng(seed)
    frames = np.cumsum(rng.integers(70, 170, length // 70))
    frames = frames[frames < length - 70]
    return [frames[unit::num_units] for unit in range(num_units)]


def random_trains(length=LENGTH, seed=0):
    """Three units that fire at about 40 Hz without regard to each other."""
    rng = np.random.default_rng(seed)
    trains = [np.cumsum(rng.integers(40, 460, length // 40)) for _ in range(3)]
    return [train[train < length - TAPS] for train in trains]


def planted(trains, waveforms=WAVEFORMS, length=LENGTH, seed=0):
    """Traces (samples, channels): unit white noise, and each waveform at the frames of its train."""
    traces = np.random.default_rng(seed).normal(size=(length + 2 * TAPS, CHANNELS))
    for shape, train in zip(waveforms, trains, strict=True):
        for frame in train:
            traces[frame + TAPS - BEFORE :][:TAPS] += shape
    return traces[TAPS:-TAPS].astype(np.float32)


def recording(traces):
    return NumpyRecording(traces, RATE)


def templates(waveforms=WAVEFORMS):
    return Templates(waveforms, RATE, BEFORE, is_in_uV=False)


def labels(trains, stop=LENGTH // 2):
    return NumpySorting.from_unit_dict({unit: train[train < stop] for unit, train in enumerate(trains)}, RATE)


def spikes(result):
    """The (frame, unit index) pairs of a sort, in order."""
    vector = result.sorting.to_spike_vector()
    return list(zip(vector["sample_index"].tolist(), vector["unit_index"].tolist(), strict=True))


def pairs(trains):
    return sorted((int(frame), unit) for unit, train in enumerate(trains) for frame in train)


def mistakes(found, truth, tolerance=1):
    """How many true spikes were missed, and how many found ones are false."""

    def unmatched(some, others):
        others = set(others)
        near = range(-tolerance, tolerance + 1)
        return sum(not any((frame + shift, unit) in others for shift in near) for frame, unit in some)

    return unmatched(truth, found), unmatched(found, truth)
