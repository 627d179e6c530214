"""The monitor measures what was planted, names each fault with its time, and is silent on clean recordings."""

import re
import warnings

import numpy as np
import pytest
from spikeinterface.core import read_binary

import xbar_sort as xs
from tests.helpers import column_probe as probe
from tests.helpers.column_probe import FRAMES, HALF, LENGTH, RATE
from xbar_sort.sorting.monitoring import history
from xbar_sort.sorting.monitoring.examination import Examiner

pytestmark = pytest.mark.slow

CLEAN, TRAINS, LATE = probe.traces(), probe.trains(), (FRAMES >= HALF)[:, None]
START = {"calibration_s": 5}
# Each fault begins at 6 s.
FAULTS = {
    "gain falls": (CLEAN * np.where(LATE, 0.2, 1), "the gain has probably fallen"),
    "gain rises": (CLEAN * np.where(LATE, 1.5, 1), "1.5 times the calibration's"),
    "hum": (CLEAN + LATE * 30 * np.sin(2 * np.pi * 60 * FRAMES / RATE)[:, None], "mains hum"),
    "offset": (CLEAN + LATE * 25, "an offset"),
    "common mode": (CLEAN + LATE * 2 * probe.noise(1, seed=12), "common-mode noise, so check the ground"),
    "one contact": (CLEAN + LATE * probe.noise(seed=12) * 3 * (np.arange(8) == 2), "on channel 2;"),
}


def only_warning(result):
    (note,) = (note for note in result.warnings if "clipped" not in note and "blanked" not in note)
    return note


@pytest.fixture(scope="module")
def streamer():
    return xs.StreamingSorter(probe.recording(CLEAN), probe.labels())


@pytest.mark.parametrize("fault", FAULTS)
def test_changed_noise_is_named_with_its_time(fault):
    samples, words = FAULTS[fault]
    note = only_warning(probe.sort(samples, probe.labels(), **START))
    assert words in note and re.search("from [56] s to 12 s", note)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_stream_names_it_once_and_soon(streamer, fault):
    samples, words = FAULTS[fault]
    (time,) = (time for time, note in probe.stream(streamer, samples)[1] if words in note)
    assert 6 < time < 8.2


@pytest.mark.parametrize(("samples", "word"), [(CLEAN + 30_000, "blanked"), (0 * CLEAN, "flat"), (3 * CLEAN, "input")])
def test_a_stream_warns_of_blanking_clipping_and_no_signal(streamer, samples, word):
    (time,) = (time for time, note in probe.stream(streamer, samples[:60_000])[1] if word in note)
    assert time < 1.5


def test_a_long_clean_stream_has_no_warning_and_a_bounded_history(streamer, monkeypatch):
    monkeypatch.setattr(history, "MOST_BINS", 20)
    with warnings.catch_warnings(action="error"):
        found = sum(len(streamer.push(CLEAN)) for _ in range(3))
    kept = streamer._monitor._history
    assert len(kept.moments) == 20 and 0 <= found - kept.moments[:, :, 0].sum() < 30
    streamer.finish()
    assert probe.stream(streamer, CLEAN)[1] == []


@pytest.mark.parametrize("rule", ["pursuit", "paper", "threshold"])
def test_units_that_pause_or_answer_a_stimulus_give_no_warning(rule):
    spikes = [TRAINS[0][TRAINS[0] < HALF], TRAINS[1][TRAINS[1] % 40_000 < 10_000], *TRAINS[2:]]
    result = probe.sort(probe.traces(spikes), None if rule == "threshold" else probe.labels(spikes), rule=rule)
    assert result.warnings == ()


def test_a_real_tetrode_gives_no_warning(data_folder):
    recording = read_binary(data_folder / "locust_tetrode/locust_trial_01.raw", 15_000.0, "int16", 4)
    assert xs.sort(recording).warnings == ()


def test_a_new_unit_is_placed_in_time_and_on_the_probe():
    note = only_warning(probe.sort(probe.traces([*TRAINS[:3], TRAINS[3][TRAINS[3] > HALF]]), **START))
    assert "new units" in note and "from 6 s to 12 s on channel" in note and "6" in note.split("channel")[1]


def test_drift_is_measured_and_named():
    result = probe.sort(probe.traces(shapes_at=lambda at: probe.waveforms(moved_um=10 * at)), probe.labels(stop=40_000))
    assert "track_drift_s" in only_warning(result)
    assert 5 < np.nanmedian(result.health.shift_um[-3:, :, 1]) < 11


def test_a_unit_that_fades_is_named():
    samples = probe.traces(shapes_at=lambda at: probe.waveforms(peaks=(110, 160, 130, 190 * (1 - 0.45 * at))))
    result = probe.sort(samples, probe.templates(probe.waveforms()))
    assert "amplitude of unit 3 " in only_warning(result)
    assert result.health.amplitude[-1] == pytest.approx([1, 1, 1, 0.57], abs=0.06)


@pytest.mark.parametrize("as_program", [False, True])
def test_templates_of_another_channel_order_do_not_fit(as_program):
    given = probe.templates(probe.waveforms()[:, :, [5, 2, 7, 0, 3, 6, 1, 4]])
    result = probe.sort(CLEAN, program=xs.compile_templates(given)) if as_program else probe.sort(CLEAN, given)
    assert any("do not fit" in note for note in result.warnings)


def test_firing_that_is_too_dense_to_learn_from_is_named():
    result = probe.sort(probe.traces(probe.trains(rate_hz=300))[:80_000])
    assert any("learning has" in note and "dense" in note for note in result.warnings)


def test_a_chip_that_finds_nothing_says_so():
    assert "found no spike in 12 s" in only_warning(probe.sort(probe.noise(), probe.templates(probe.waveforms())))


def test_health_holds_the_planted_values_and_is_stored(tmp_path):
    result = probe.sort(CLEAN * np.where(LATE, 0.8, 1), probe.labels())
    health = result.health
    assert health.edges_s.tolist() == list(range(13))
    assert health.rate_hz.sum(axis=0) == pytest.approx([len(train) for train in TRAINS], abs=2)
    for values in (health.noise, health.amplitude):
        assert np.nanmean(values[6:]) / np.nanmean(values[:6]) == pytest.approx(0.8, abs=0.03)
    assert np.nanmax(health.unexplained) < 0.02
    result.save(tmp_path / "result")
    np.testing.assert_equal(vars(xs.load_result(tmp_path / "result").health), vars(health))
    (tmp_path / "result/health.npz").unlink()
    assert xs.load_result(tmp_path / "result").health is None


def test_the_monitor_changes_no_spike_and_ignores_the_chunks(monkeypatch):
    first, second = (probe.sort(CLEAN, probe.labels(stop=LENGTH), chunk_s=size) for size in (1, 0.037))
    np.testing.assert_equal(vars(first.health), vars(second.health))
    monkeypatch.setattr(Examiner, "examine", lambda *_: None)
    unwatched = probe.sort(CLEAN, probe.labels(stop=LENGTH))
    assert np.array_equal(unwatched.sorting.to_spike_vector(), first.sorting.to_spike_vector())
