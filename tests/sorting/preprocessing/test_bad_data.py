"""Signals that have broken other sorters."""

import warnings

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording, NumpySorting

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.sorting.preprocessing import calibration
from xbar_sort.spikes.scoring import score_paired

pytestmark = pytest.mark.filterwarnings("ignore::xbar_sort.XbarWarning")

LENGTH, RAIL = 60_000, 32767
TRAINS = probe.spaced_trains(length=LENGTH)
TRUTH = probe.pairs(TRAINS)
CLEAN = probe.planted(TRAINS, length=LENGTH)
BASELINE = (300 + 40 * np.sin(np.arange(LENGTH) / 50))[:, None].astype(np.float32)
NOISE = np.random.default_rng(1).normal(size=CLEAN.shape).astype(np.float32)
# Spikes within 11 ms of the damage may be lost.
NEAR = 110
ALL = slice(None)
WAYS = ["labels", "templates", "learnt", "paper"]

# Each is a list of (start, stop, channels, values), and a word of the warning.
DAMAGE = {
    "flat channel": ([(0, LENGTH, 5, 7)], "left out: channel 5"),
    "channel from rail to rail": ([(0, LENGTH, 5, RAIL * np.sign(NOISE[:, 0]))], "left out: channel 5"),
    "channel that sticks at a rail": ([(40_000, LENGTH, 5, RAIL)], "channel 5"),
    "channel that often saturates": ([(at, at + 200, 5, RAIL) for at in range(1000, LENGTH, 2500)], "channel 5"),
    "artefact at the start": ([(0, 600, ALL, 5000)], "artefacts"),
    "artefact after the labels": ([(45_000, 45_100, ALL, -5000 * NOISE[:100])], "artefacts"),
    "long burst": ([(3000, 9000, ALL, 2000 * NOISE[:6000])], "artefacts"),
    "stimulation": ([(at, at + 10, ALL, 3000 * NOISE[:10]) for at in range(1000, LENGTH, 2000)], "artefacts"),
    "zeros at the start": ([(0, 21_000, ALL, 0)], "flat"),
    "zeros in between": ([(10_000, 14_000, ALL, 0), (40_000, 47_000, ALL, 0)], "flat"),
}


def sort(traces, way, trains=TRAINS, **options):
    given = {"templates": probe.templates(), "learnt": None}.get(way, probe.labels(trains, LENGTH // 2))
    return xs.sort(probe.recording(traces), given, rule="paper" if way == "paper" else "pursuit", **options)


def named_spikes(result, way):
    if way != "learnt":
        return probe.spikes(result)
    units, false_units = score_paired(probe.labels(TRAINS, LENGTH), result.sorting)
    assert not false_units
    names = {partner: unit for unit, partner in units["partner"].items()}
    return [(frame, names[unit]) for frame, unit in probe.spikes(result)]


@pytest.mark.parametrize(
    "index", range(2 * len(DAMAGE)), ids=[f"{d}, {r}" for d in DAMAGE for r in ("filtered", "raw")]
)
def test_damage_is_warned_of_and_spares_the_other_spikes(index):
    (edits, word), raw = list(DAMAGE.values())[index // 2], index % 2
    traces, spoilt = CLEAN + raw * BASELINE, np.zeros(LENGTH, bool)
    for start, stop, channels, values in edits:
        traces[start:stop, channels] = values
        spoilt[max(0, start - NEAR) : (stop if channels is ALL or stop < LENGTH else start) + NEAR] = True
    for way in WAYS[raw::2]:
        with pytest.warns(xs.XbarWarning, match=word):
            result = sort(traces, way)
        found = named_spikes(result, way)
        assert result.diagnostics["band_passed"] == raw
        assert probe.mistakes(found, [spike for spike in TRUTH if not spoilt[spike[0]]], 4)[0] == 0
        assert probe.mistakes(found, TRUTH, 4)[1] <= 1


@pytest.mark.parametrize("way", WAYS)
def test_a_clean_recording_gets_no_warning(way):
    assert [note for note in sort(CLEAN, way).warnings if "ADC" not in note] == []


@pytest.mark.parametrize("way", ["labels", "templates"])
def test_a_huge_rare_unit_is_no_artefact(way):
    trains, waveforms = [TRAINS[0][::25], *TRAINS[1:]], probe.WAVEFORMS * np.float32([25, 1, 1])[:, None, None]
    given = probe.labels(trains, LENGTH) if way == "labels" else probe.templates(waveforms)
    result = xs.sort(probe.recording(probe.planted(trains, waveforms, LENGTH)), given, "ideal")
    assert not any("artefact" in note for note in result.warnings)
    assert probe.mistakes(probe.spikes(result), probe.pairs(trains))[0] == 0


def test_a_label_on_an_artefact_does_not_shield_it():
    traces = CLEAN.copy()
    traces[5000:5020] = 5000 * NOISE[:20]
    result = sort(traces, "labels", [*TRAINS, np.array([5010])])
    assert probe.mistakes(probe.spikes(result), [s for s in TRUTH if abs(s[0] - 5010) > NEAR])[0] == 0


def test_zeros_do_not_fill_the_memory_that_calibration_has(monkeypatch):
    monkeypatch.setattr(calibration, "MAX_VALUES", 15_000 * probe.CHANNELS)
    traces = CLEAN + 500
    traces[:20_000] = 0
    found = probe.spikes(sort(traces, "templates"))
    assert probe.mistakes(found, [spike for spike in TRUTH if spike[0] > 20_000 + NEAR])[0] == 0


def test_a_silent_first_segment_sets_neither_offset_nor_filter():
    result = sort([0 * CLEAN[:25_000], CLEAN + BASELINE], "templates")
    assert result.diagnostics["band_passed"]
    assert probe.mistakes(probe.spikes(result), TRUTH) == (0, 0)


@pytest.mark.parametrize("way", WAYS[:3])
@pytest.mark.parametrize("value", [0, 1234.5])
def test_a_recording_that_is_all_flat_is_refused(way, value):
    with pytest.raises(xs.InputError, match="flat on every channel"):
        sort(0 * CLEAN + value, way)


def test_noise_alone_gives_empty_trains(tmp_path):
    given, learnt = sort(NOISE, "templates"), sort(NOISE, "learnt")
    assert list(given.sorting.unit_ids) == [0, 1, 2] and not probe.spikes(given)
    assert given.cost.power_w > 0
    assert not len(learnt.sorting.unit_ids) and learnt.cost is None
    assert any("no unit was found" in note for note in learnt.warnings)
    for name, result in [("given", given), ("learnt", learnt)]:
        result.save(tmp_path / name)
        assert not probe.spikes(xs.load_result(tmp_path / name))


@pytest.mark.parametrize("way", ["labels", "templates"])
def test_an_empty_unit_keeps_its_place(way):
    trains = [np.array([], int), *TRAINS]
    waveforms = np.concatenate([0 * probe.WAVEFORMS[:1], probe.WAVEFORMS])
    with pytest.warns(xs.XbarWarning, match="train is empty: unit 0"):
        result = xs.sort(
            probe.recording(CLEAN), probe.labels(trains) if way == "labels" else probe.templates(waveforms)
        )
    assert list(result.sorting.unit_ids) == [0, 1, 2, 3]
    assert probe.mistakes(probe.spikes(result), probe.pairs(trains)) == (0, 0)


@pytest.mark.parametrize("band_pass", ["on", "off"])
@pytest.mark.parametrize("last", [NOISE[:9000], 0 * NOISE[:9000], NOISE[:1], NOISE[:0]], ids=lambda last: len(last))
def test_a_silent_last_segment_is_there_and_empty(last, band_pass):
    result = sort([CLEAN, last], "labels", band_pass=band_pass)
    assert result.sorting.get_num_segments() == 2
    assert not result.sorting.to_spike_vector()["segment_index"].any()
    assert probe.mistakes(probe.spikes(result), TRUTH) == (0, 0)


@pytest.mark.parametrize("way", WAYS)
def test_one_channel_with_no_probe(way):
    trains = TRAINS[:1]
    recording = probe.recording(probe.planted(trains, probe.WAVEFORMS[:1], LENGTH)[:, 1:2])
    given = {"templates": probe.templates(probe.WAVEFORMS[:1, :, 1:2]), "learnt": None}.get(way, probe.labels(trains))
    result = xs.sort(recording, given, rule="paper" if way == "paper" else "pursuit")
    missed, false = probe.mistakes(probe.spikes(result), probe.pairs(trains))
    # The paper's thresholds are three deviations, which noise crosses.
    assert missed == 0 and false <= (0.2 * len(trains[0]) if way == "paper" else 0)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("length", [500, 3000])
def test_a_fraction_of_a_second_works_or_says_what_is_too_little(way, length):
    trains = [train[train < length] for train in TRAINS]
    result = sort(CLEAN[:length], way, trains)
    if len(result.sorting.unit_ids) == 0:
        assert way == "learnt" and any("give templates, or raise calibration_s" in note for note in result.warnings)
    elif way != "learnt":
        assert probe.mistakes(probe.spikes(result), probe.pairs(trains))[0] == 0
        assert way == "templates" or any("fewer than 10 spikes" in note for note in result.warnings)


def test_less_than_that_is_refused():
    with pytest.raises(xs.InputError, match=r"499 samples are too few.*0\.05 s"):
        sort(CLEAN[:499], "templates")


@pytest.mark.parametrize("rule", ["pursuit", "paper"])
def test_no_spike_is_lost_or_doubled_at_any_edge(rule):
    """Spikes stand at and beside every chunk's edge, at both ends, and in the end at every phase of the windows."""
    frames = np.array([3, *(1000 * k + k % 5 - 2 for k in range(1, 20)), *range(20_100, LENGTH - 100, 101), LENGTH - 4])
    trains = [frames[unit::3] for unit in range(3)]
    traces = probe.planted(trains, length=LENGTH)
    result = xs.sort(probe.recording(traces), probe.templates(), rule=rule, chunk_s=0.1)
    assert len(probe.spikes(result)) == len(frames)
    assert probe.mistakes(probe.spikes(result), probe.pairs(trains)) == (0, 0)


@pytest.mark.parametrize("shift", [-25, 25])
def test_spike_times_that_lie_off_the_peak_stay_in_range(shift):
    trains = [np.concatenate([[10], TRAINS[0], [LENGTH - 15]]), *TRAINS[1:]]
    moved = [train[(train + shift >= 0) & (train + shift < LENGTH)] + shift for train in trains]
    result = sort(probe.planted(trains, length=LENGTH), "labels", moved)
    assert probe.mistakes(probe.spikes(result), probe.pairs(moved)) == (0, 0)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize(("segment", "frame"), [(0, 17), (1, LENGTH - 1)])
def test_a_sample_that_is_no_number_is_named(segment, frame, value):
    segments = [CLEAN.copy(), CLEAN.copy()]
    segments[segment][frame, 2] = value
    recording = NumpyRecording(segments, probe.RATE, channel_ids=list("abcdef"))
    labels = NumpySorting.from_unit_dict(dict(enumerate(TRAINS)), probe.RATE)
    with pytest.raises(xs.InputError, match=f"{value} at sample {frame} of channel c, segment {segment}"):
        xs.sort(recording, labels)


def test_a_template_that_is_no_number_is_named():
    waveforms = probe.WAVEFORMS.copy()
    waveforms[1, 7, 4] = np.nan
    with pytest.raises(xs.InputError, match="unit 1 is not a number at sample 7 of channel 4"):
        xs.sort(probe.recording(CLEAN), probe.templates(waveforms))


def test_damage_raises_no_numerical_warning():
    traces = CLEAN.copy()
    traces[:, 0], traces[:21_000] = 0, 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert probe.spikes(sort(traces, "learnt"))
