"""Templates that were made with another reference, fewer channels, another gain or another channel order."""

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording

import xbar_sort as xs
from tests.helpers import small_probe as probe

pytestmark = pytest.mark.slow

TRAINS = probe.spaced_trains()
TRACES = probe.planted(TRAINS)
# On these channels the second unit has nearly one size, so that a reference leaves almost nothing of it.
TETRODE = (
    probe.waveform(0)[None, :, :1]
    * np.float32([[1, 0.8, 0.6, 0.5], [0.86, 0.8, 0.86, 0.8], [0.5, 0.6, 1, 0.9]])[:, None]
)


def without_median(waveforms):
    return waveforms - np.median(waveforms, axis=2, keepdims=True)


def assert_finds_all(result):
    assert sum(probe.mistakes(probe.spikes(result), probe.pairs(TRAINS))) <= 3


@pytest.mark.parametrize(
    "given", [without_median(probe.WAVEFORMS), probe.WAVEFORMS * (np.abs(probe.WAVEFORMS).max(1, keepdims=True) > 5)]
)
def test_what_a_reference_or_a_cut_took_is_restored(given):
    result = xs.sort(probe.recording(TRACES), probe.templates(given), "ideal")
    assert_finds_all(result)
    start = result.templates.nbefore - probe.BEFORE
    restored = result.templates.templates_array[:, start : start + probe.TAPS]
    assert np.linalg.norm(restored - probe.WAVEFORMS) < 0.4 * np.linalg.norm(given - probe.WAVEFORMS)
    assert not result.warnings


def test_a_tetrode_unit_that_the_median_all_but_cancels_is_found():
    traces = probe.planted(TRAINS, np.pad(TETRODE, ((0, 0), (0, 0), (0, 2))))[:, :4]
    assert_finds_all(xs.sort(NumpyRecording(traces, probe.RATE), probe.templates(without_median(TETRODE)), "ideal"))


def test_a_silent_unit_does_not_become_another_neuron():
    traces = probe.planted(TRAINS[:2], probe.WAVEFORMS[:2])
    with pytest.warns(xs.XbarWarning, match="lack a common reference.*unit 2"):
        result = xs.sort(probe.recording(traces), probe.templates(without_median(probe.WAVEFORMS)), "ideal")
    assert sum(probe.mistakes(probe.spikes(result), probe.pairs(TRAINS[:2]))) <= 3


def sources():
    return [{"templates": probe.templates()}, {"program": xs.compile_templates(probe.templates())}]


@pytest.mark.parametrize("gain", [0.4, 1.6])
def test_a_plain_gain_is_named_and_corrected(gain):
    for source in sources():
        with pytest.warns(xs.XbarWarning, match="gain has probably changed, and the templates were scaled"):
            assert_finds_all(xs.sort(probe.recording(gain * TRACES), **source))


def test_a_gain_that_one_template_shows_is_named_and_not_corrected():
    with pytest.warns(xs.XbarWarning, match="gain has probably changed, and many will be missed"):
        xs.sort(probe.recording(0.6 * TRACES), probe.templates(probe.WAVEFORMS[:1]))


@pytest.mark.parametrize(("order", "cause"), [([5, 4, 3, 2, 1, 0], "reversed"), ([3, 0, 5, 1, 4, 2], "channel order")])
def test_a_changed_channel_order_is_named(order, cause):
    for source in sources():
        with pytest.warns(xs.XbarWarning, match=cause):
            xs.sort(probe.recording(np.ascontiguousarray(TRACES[:, order])), **source)


def test_a_program_that_lacks_the_median_says_so():
    with pytest.warns(xs.XbarWarning, match="compile it with this recording"):
        xs.sort(probe.recording(TRACES), program=xs.compile_templates(probe.templates(without_median(probe.WAVEFORMS))))


def test_many_units_that_fire_rarely_give_no_warning():
    waveforms = np.zeros((60, probe.TAPS, 60 + probe.CHANNELS), np.float32)
    traces = np.random.default_rng(0).normal(size=(13_000, waveforms.shape[2])).astype(np.float32)
    for unit, waveform in enumerate(waveforms):
        waveform[:, unit:][:, : probe.CHANNELS] = probe.WAVEFORMS[unit % 3]
        for frame in (100 + 100 * unit, 6500 + 100 * unit):
            traces[frame:][: probe.TAPS] += waveform
    assert not xs.sort(probe.recording(traces), probe.templates(waveforms), "ideal").warnings
