"""Gaps, pulses and triggers give no spikes, and a very large neuron is none of them."""

import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d

import xbar_sort as xs
from tests.helpers import column_probe as probe
from tests.helpers.column_probe import FRAMES, LENGTH, RATE
from xbar_sort.plugin.chunks import ChunkSorter
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.sorting.preprocessing.gaps import GapDetector
from xbar_sort.sorting.templates.pulse_units import demote_pulses
from xbar_sort.sorting.templates.template_set import TemplateSet
from xbar_sort.spikes.scoring import score_paired

CLEAN, TRAINS = probe.traces(), probe.trains()
FIELD = (300 * np.sin(2 * np.pi * 6 * FRAMES / RATE))[:, None]
slow = pytest.mark.slow


def assert_sorted_around(result, bad, spikes=TRAINS, hold=120):
    """No spike is in ``bad`` samples, next to none is false, and nearly all that lie clear of them are found."""
    found, true = result.sorting.to_spike_vector()["sample_index"], np.concatenate(spikes)
    assert len(result.sorting.unit_ids) == len(spikes)
    assert not bad[found].any()
    distances = np.abs(found[:, None] - true)
    assert np.count_nonzero(distances.min(axis=1) > 8) <= 3
    assert np.mean(distances.min(axis=0)[~maximum_filter1d(bad, 2 * hold)[true]] <= 8) > 0.98


def with_gaps(offset, field, width, fill=0):
    stored, gaps = np.rint(4 * (CLEAN + field * FIELD) + offset).astype(np.int32), width > FRAMES % 9001
    stored[gaps] = fill
    return stored, maximum_filter1d(gaps, 21)


def with_pulses(size, onsets, num_channels=8):
    samples, bad = probe.traces(num_channels=num_channels), np.zeros(LENGTH, bool)
    pulse = size * np.outer(
        np.sin(np.arange(20) * np.pi / 10), np.random.default_rng(3).uniform(0.85, 1.15, num_channels)
    )
    for onset in onsets:
        samples[onset : onset + 20] += pulse
        bad[onset : onset + 20] = True
    return samples, bad


@slow
@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize("kind", [(600, 0, 300), (30_000, 1, 300), (0, 1, 4), (0, 1, 60, -32768)], ids=str)
def test_a_gap_has_no_spike_in_it_or_at_its_edges(kind, learnt):
    stored, bad = with_gaps(*kind)
    result = probe.sort(stored, None if learnt else probe.labels())
    assert_sorted_around(result, bad)
    assert result.diagnostics["band_passed"] == kind[1] and any("gaps" in note for note in result.warnings)


@slow
@pytest.mark.filterwarnings("ignore::xbar_sort.XbarWarning")
def test_a_stream_and_the_engine_treat_gaps_as_a_sort_does():
    stored = with_gaps(600, 1, 2000)[0][:80_000]
    recording, given = probe.recording(stored), probe.templates(4 * probe.waveforms())
    expected = xs.sort(recording, given).sorting.to_spike_vector()["sample_index"]
    streamed = probe.stream(xs.StreamingSorter(recording, given), stored, 333)[0]["sample_index"]
    assert len(set(streamed) ^ set(expected)) <= 2 < len(expected)
    engine = ChunkSorter(recording, given)
    padded = np.pad(stored, ((engine.margin,) * 2, (0, 0)))
    parts = [
        engine.sort(padded[at:][: 20_000 + 2 * engine.margin], at, at + 20_000, 0) for at in range(0, 80_000, 20_000)
    ]
    assert np.array_equal(np.concatenate([part.frames for part in parts]), expected)


@pytest.mark.parametrize(("num_channels", "deviation"), [(1, 30), (1, 2), (4, 1), (16, 0.7)])
def test_coarse_noise_is_no_gap_but_a_run_of_zeros_is(num_channels, deviation):
    stored = np.rint(np.random.default_rng(0).normal(0, deviation, (100_000, num_channels))).astype(np.int16)
    detector = GapDetector.fit(stored[:24_000].reshape(20, -1, num_channels))
    assert detector.find(stored, None)[0] is None
    stored[500:560] = 0
    assert detector.find(stored, None)[0][520:560].all()


@slow
@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize(("size", "period", "num_channels"), [(2000, 400, 8), (300, 2000, 8), (900, 2000, 4)])
def test_regular_pulses_are_blanked_and_the_labels_are_not_blamed(size, period, num_channels, learnt):
    samples, bad = with_pulses(size, range(150, LENGTH - 50, period), num_channels)
    result = probe.sort(samples, None if learnt else probe.labels())
    assert_sorted_around(result, bad)
    assert all("artefacts" in note for note in result.warnings) and result.warnings


@slow
def test_spikes_between_pulses_at_130_hz_are_found_with_a_short_hold():
    samples, bad = with_pulses(2000, range(150, LENGTH - 50, 154))
    assert any("lower blanking.hold_ms" in note for note in probe.sort(samples, probe.labels()).warnings)
    result = probe.sort(samples, probe.labels(), chip=xs.load_chip("default", {"blanking.hold_ms": 0.3}))
    assert_sorted_around(result, bad, hold=35)
    assert not any("waveform" in note for note in result.warnings)


@slow
@pytest.mark.parametrize("num_channels", [8, 16])
def test_irregular_light_pulses_are_not_learnt_as_a_unit(num_channels):
    samples, _ = with_pulses(600, np.random.default_rng(4).integers(100, LENGTH - 100, 100), num_channels)
    result = probe.sort(samples)
    units, false_units = score_paired(probe.labels(stop=LENGTH), result.sorting)
    assert not false_units and units["f1"].min() > 93


@slow
@pytest.mark.parametrize("learnt", [False, True])
def test_a_sparse_neuron_of_millivolts_is_no_artefact(learnt):
    # It fires in under half of the half seconds, so it does not set the usual peak.
    spikes = [TRAINS[0], TRAINS[1][TRAINS[1] % 80_000 < 15_000], *TRAINS[2:]]
    shapes = probe.waveforms(peaks=(110, 2500, 130, 190))
    result = probe.sort(probe.traces(spikes, shapes_at=lambda _: shapes), None if learnt else probe.labels(spikes))
    assert not any("artefact" in note for note in result.warnings)
    assert score_paired(probe.labels(spikes, LENGTH), result.sorting).units["f1"].iloc[1] == 100


@slow
@pytest.mark.parametrize("reference", ["off", "on"])
def test_a_neuron_that_is_large_all_along_the_probe_is_no_pulse(reference):
    shapes = probe.waveforms(16)
    shapes[1] = np.outer(shapes[1, :, 6] * 1.5, 1 - np.abs(np.arange(16) - 6) / 30)
    result = probe.sort(probe.traces(num_channels=16, shapes_at=lambda _: shapes), common_reference=reference)
    assert_sorted_around(result, np.zeros(LENGTH, bool))
    assert result.warnings == ()


@slow
@pytest.mark.parametrize("field", [0, 1])
@pytest.mark.parametrize("high", [FRAMES % 20_000 < 10_000, FRAMES % 5000 < 20], ids=["square", "brief"])
def test_a_trigger_channel_is_left_out_and_named(high, field):
    result = probe.sort(np.column_stack([CLEAN + field * FIELD, 3000 * high + probe.noise(1, seed=5)[:, 0]]))
    assert_sorted_around(result, np.zeros(LENGTH, bool))
    (note,) = result.warnings
    assert "trigger" in note and note.endswith("channel 8")


@pytest.mark.parametrize(("lag", "is_pulse"), [(0, True), (6, False)])
def test_a_broad_unit_is_a_pulse_only_if_it_has_one_time_course_everywhere(lag, is_pulse):
    time, places = np.arange(60)[:, None], np.arange(16)
    waveform = 20 * np.exp(-(((time - 20 - lag * (places % 2)) / 4) ** 2))
    noise = np.random.default_rng(0).normal(size=(2000, 16)).astype(np.float32)
    calibration = CalibrationData(noise, len(noise), 30_000.0, 20.0 * np.abs(places[:, None] - places))
    found, notes = demote_pulses(TemplateSet(waveform[None], 1, noise, None), calibration)
    assert (found.num_named, len(notes)) == ((0, 1) if is_pulse else (1, 0))
