"""The shipped stages of the front end, and when a recording calls for them."""

import numpy as np
import pytest
from scipy import signal
from spikeinterface.core import NumpyRecording

import xbar_sort as xs
from tests.helpers import small_probe as probe
from tests.helpers.raw_recordings import raw_case
from xbar_sort.io.datasets.folder import spikes_before
from xbar_sort.sorting.preprocessing.band_pass import BandPass
from xbar_sort.sorting.preprocessing.common_reference import CommonReference
from xbar_sort.sorting.preprocessing.stage import SignalSample
from xbar_sort.spikes.scoring import score_units

RATE = 30_000.0


def sample_of(traces, groups=None):
    pieces, width = traces.reshape(20, -1, traces.shape[1]).astype(np.float32), traces.shape[1]
    groups = np.zeros(width) if groups is None else groups
    return SignalSample(RATE, pieces, np.ones((20, width), bool), groups, 20.0 * np.arange(width))


def noise(width, seed=0):
    return np.random.default_rng(seed).normal(size=(20_000, width)).astype(np.float32)


def test_the_band_pass_is_scipys_butterworth_however_it_is_cut():
    traces, stage = noise(5) + 40, BandPass(SignalSample.empty(RATE, 5))
    sections = signal.butter(2, (300, 6000), "bandpass", fs=RATE, output="sos")
    expected = signal.sosfilt(sections, traces - traces[0].astype(float), axis=0)
    first, state = stage.apply(traces[:777], None)
    np.testing.assert_allclose(np.vstack([first, stage.apply(traces[777:], state)[0]]), expected, atol=1e-4)


def test_each_shank_has_its_own_reference():
    own, shared, groups = noise(64), 10 * noise(2, seed=1), np.arange(64) % 2
    traces = own + shared[:, groups]
    left = CommonReference(sample_of(traces, groups)).apply(traces, None)[0] - own
    # What is left is the mean of 32 independent channels.
    np.testing.assert_allclose(left.std(axis=0), 32**-0.5, rtol=0.03)


def test_a_huge_channel_does_not_reach_the_others_through_the_reference():
    traces = noise(32)
    traces[:, 3] *= 500
    referenced = CommonReference(sample_of(traces)).apply(traces, None)[0]
    assert np.delete(referenced, 3, axis=1).std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("burst", "needed"), [(0, False), (3, True)])
def test_only_noise_that_the_whole_shank_shares_calls_for_a_reference(burst, needed):
    traces = noise(32)
    traces += np.roll(traces, 1, axis=1) * (np.arange(32) > 0)
    traces[5000:7000] += burst * noise(1, seed=1)[:2000]
    assert CommonReference(sample_of(traces)).is_needed(sample_of(traces)) == needed


@pytest.mark.parametrize("stuck_at", [0, 3000])
def test_a_channel_that_sticks_later_leaves_the_mean_and_stays_flat(stuck_at):
    traces = noise(16) + 3 * noise(1, seed=1)
    stage = CommonReference(sample_of(traces))
    traces[10_000:, 5] = stuck_at
    referenced = stage.apply(traces, None)[0]
    assert np.abs(np.delete(referenced, 5, axis=1)).max() < 6
    assert (referenced[10_100:, 5] == stuck_at).all()
    first, state = stage.apply(traces[:10_010], None)
    np.testing.assert_array_equal(np.vstack([first, stage.apply(traces[10_010:], state)[0]]), referenced)


def test_a_pulse_passes_the_reference_unless_the_mean_cancels_it():
    traces = noise(16)
    stage = CommonReference(sample_of(traces))
    traces[100], traces[200] = traces[100] + np.linspace(16, 48, 16), traces[200] + 500
    referenced = stage.apply(traces, None)[0]
    assert referenced[100].min() > 12
    assert np.abs(referenced[200]).max() < 5


@pytest.mark.slow
def test_a_program_keeps_its_stages_and_says_if_the_recording_calls_for_another():
    settings = {"num_channels": 16, "num_units": 3, "num_small_units": 0, "rate_spread": 0, "rate_hz": 15}
    recording, truth = raw_case("neuropixels", 4, **settings)
    program = xs.compile_templates(truth, recording=recording, common_reference="off")
    with pytest.warns(xs.XbarWarning) as caught:
        assert xs.sort(recording, program=program).diagnostics["stages"] == ["band_pass"]
    assert any("calls for the front end's common_reference" in str(one.message) for one in caught)
    with pytest.raises(xs.InputError, match="compiled without it"):
        xs.sort(recording, program=program, common_reference="on")


def test_one_strong_burst_among_many_pieces_calls_for_a_reference():
    pieces = noise(32).reshape(100, 200, 32)
    pieces[40] += 3 * noise(1, seed=1)[:200]
    sample = SignalSample(RATE, pieces, np.ones((100, 32), bool), np.zeros(32), np.arange(32.0))
    assert CommonReference(sample).is_needed(sample)


def test_a_huge_neuron_does_not_call_for_a_reference():
    traces = noise(16)
    for frame in range(300, 20_000, 900):
        traces[frame : frame + 20] -= 200 * np.hanning(20)[:, None] * np.exp(-np.abs(np.arange(16) - 8) / 3)
    assert not CommonReference(sample_of(traces)).is_needed(sample_of(traces))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xbar_sort.errors.XbarWarning")
def test_bursts_of_common_noise_are_referenced_away_at_a_price():
    recording, truth = raw_case("neuropixels", 16, num_channels=32, num_units=10, num_small_units=0, rate_spread=0)
    given = spikes_before(truth, 240_000)
    on, off = (xs.sort(recording, given, common_reference=mode) for mode in ("auto", "off"))
    assert (on.diagnostics["stages"], off.diagnostics["stages"]) == (["band_pass", "common_reference"], ["band_pass"])
    assert score_units(truth, on.sorting, 240_000)["f1"].min() > 75
    assert on.cost.latency_s > off.cost.latency_s


def test_hum_that_starts_after_the_calibration_data_is_filtered():
    trains = probe.spaced_trains(length=90_000)
    traces = probe.planted(trains, length=90_000)
    traces[50_000:] += 30 * np.sin(2 * np.pi * 50 * np.arange(40_000) / probe.RATE)[:, None]
    result = xs.sort(NumpyRecording(traces, probe.RATE), probe.labels(trains, 30_000), "ideal")
    assert result.diagnostics["stages"] == ["band_pass"]
    assert sum(probe.mistakes(probe.spikes(result), probe.pairs(trains))) <= 5
