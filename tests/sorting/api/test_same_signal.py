"""How a signal is stored changes no spike."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording, NumpySorting

import xbar_sort as xs
from tests.helpers import small_probe as probe

pytestmark = pytest.mark.filterwarnings("ignore:.*were clipped")

GAIN_UV = 0.195
TRAINS = probe.random_trains()
HUM = 30 * np.sin(np.arange(probe.LENGTH) / 50)[:, None]
NAMES = np.array(["A-1", "A-2", "A-3", "A-10", "B-1", "B-2"])


def counts(raw):
    return np.rint(30 * (probe.planted(TRAINS) + raw * HUM)).astype(np.int16)


def stored(traces, gain=None, offset=0.0, rate=probe.RATE):
    recording = NumpyRecording(traces, rate, channel_ids=NAMES)
    if gain is not None:
        recording.set_channel_gains(gain)
        recording.set_channel_offsets(offset)
    return recording


def sort(recording, given, size=GAIN_UV):
    """`size` is that of a count in the templates' units."""
    if given == "templates":
        templates = replace(probe.templates(30 * size * probe.WAVEFORMS), channel_ids=NAMES, is_in_uV=size == GAIN_UV)
        return xs.sort(recording, templates)
    return xs.sort(recording, probe.labels(TRAINS) if given == "labels" else None)


@cache
def expected(given, raw):
    spikes = probe.spikes(sort(stored(counts(raw), GAIN_UV), given))
    assert len(spikes) == pytest.approx(len(probe.pairs(TRAINS)), rel=0.03)
    return spikes


STORAGE = {
    "uint16 with an offset": lambda x: stored((x.astype(int) + 32768).astype(np.uint16), GAIN_UV, -32768 * GAIN_UV),
    "float32 in volts": lambda x: stored((x * GAIN_UV * 1e-6).astype(np.float32), 1e6),
    "float64 in microvolts": lambda x: stored(x * GAIN_UV),
    "a DC offset on each channel": lambda x: stored(x + np.int16([9000, -7000, 300, 0, 12, -20000]), GAIN_UV),
    "int32 on a huge offset": lambda x: stored(x.astype(np.int32) + 2_000_000_001, GAIN_UV),
    "big-endian, by channel": lambda x: stored(np.asfortranarray(x.astype(">i2")), GAIN_UV),
    "another order": lambda x: stored(x, GAIN_UV).select_channels(NAMES[[3, 5, 0, 2, 1, 4]]),
    "a clock that is a little off": lambda x: stored(x, GAIN_UV, rate=probe.RATE * 29_999.954 / 30_000),
}


@pytest.mark.parametrize(("given", "raw"), [("labels", False), ("templates", True), ("nothing", False)])
@pytest.mark.parametrize("storage", STORAGE)
def test_storage_changes_no_spike(storage, given, raw):
    assert probe.spikes(sort(STORAGE[storage](counts(raw)), given)) == expected(given, raw)


@pytest.mark.parametrize("given", ["labels", "templates", "nothing"])
@pytest.mark.parametrize("size", [1.0, GAIN_UV * 1e-6], ids=["counts", "volts"])
def test_a_recording_that_states_no_gain(size, given):
    recording = stored((counts(False) * size).astype(np.float32))
    assert probe.spikes(sort(recording, given, size)) == expected(given, False)


@pytest.mark.parametrize(("given", "raw"), [("labels", False), ("templates", True), ("nothing", False)])
def test_segments_give_the_spikes_of_the_whole(given, raw):
    frames = np.array(probe.pairs(TRAINS))[:, 0]
    middles = (frames[:-1] + frames[1:])[np.diff(frames) > 150] // 2
    bounds = np.array([0, middles[0], middles[len(middles) // 3], middles[-5]])
    recording = stored(np.split(counts(raw), bounds[1:]), GAIN_UV)
    if given == "labels":
        labelled = np.array(probe.pairs([train[train < probe.LENGTH // 2] for train in TRAINS]))
        parts = np.split(labelled, np.searchsorted(labelled[:, 0], bounds[1:]))
        times = [part[:, 0] - first for part, first in zip(parts, bounds, strict=True)]
        result = xs.sort(recording, NumpySorting.from_samples_and_labels(times, [p[:, 1] for p in parts], probe.RATE))
    else:
        result = sort(recording, given)
    vector = result.sorting.to_spike_vector()
    joined = vector["sample_index"] + bounds[vector["segment_index"]]
    found = list(zip(joined.tolist(), vector["unit_index"].tolist(), strict=True))
    # The rule's windows start anew in each segment, which may settle a collision otherwise.
    assert sum(probe.mistakes(found, expected(given, raw))) <= 2
