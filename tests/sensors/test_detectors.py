"""The detectors, the array and the baseline on recordings."""

import re
import warnings

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording, NumpySorting

import xbar_sort as xs
from tests.helpers import small_probe
from xbar_sort.sensors import signals, simulated
from xbar_sort.sensors.detectors import noise_band
from xbar_sort.sensors.scoring import score_bins

pytestmark = pytest.mark.filterwarnings("ignore::xbar_sort.errors.XbarWarning")

TRUE, FALSE = "true_positive_percent", "false_positive_percent"
NO_RESETS = {"reads.reset_batches": None}


def check_orderings(recording, truth, devices):
    volatile, reset, unreset = (
        xs.sense(kind, recording, None, changes, truth=truth, devices=devices)
        for kind, changes in (("volatile", {}), ("integrating", {}), ("integrating", NO_RESETS))
    )
    assert reset.figures[TRUE] > unreset.figures[TRUE] + 20
    assert volatile.figures[TRUE] > unreset.figures[TRUE] + 20
    for result in (volatile, reset):
        roc = result.roc.set_index("relative_gain")
        assert (roc.loc[1.3, [TRUE, FALSE]] > roc.loc[0.7, [TRUE, FALSE]]).all()
    return volatile.figures, reset.figures


def test_the_papers_orderings_and_accuracy_on_labelled_data(trace):
    volatile, reset = check_orderings(*trace, 32)
    assert volatile[TRUE] >= 74.35 and volatile[FALSE] <= 5.14
    # Read as in its paper, the volatile cell only ties with one that is reset.
    subtracted = xs.sense(
        "volatile", trace.recording, None, {"reads.subtract_relaxation": True}, truth=trace.truth, devices=32
    )
    assert subtracted.figures[TRUE] > reset[TRUE] + 5


@pytest.mark.slow
def test_the_papers_orderings_on_the_locust_recording(locust):
    volatile, reset = check_orderings(locust, None, 4)
    assert volatile[TRUE] > reset[TRUE]


def test_subtracting_the_relaxation_reaches_the_papers_accuracy_on_dense_spikes(quiroga):
    changes = {"reads.subtract_relaxation": True, "reads.band_sigmas": 4, "drive.threshold_sigmas": 4}
    figures = xs.sense("volatile", quiroga.recording, None, changes, truth=quiroga.truth, devices=32).figures
    assert figures[TRUE] >= 74.35 and figures[FALSE] <= 5.14


def test_the_schedule_is_the_papers(trace):
    result = xs.sense("integrating", trace.recording.frame_slice(0, 63_000), None, NO_RESETS)
    detection = result.detection
    assert detection.edges[:6].tolist() == [0, 300, 600, 900, 1000, 1300]
    assert (detection.after_ohm.shape[2], detection.noise.shape[2]) == (252, 62)
    assert result.figures["compression"] == 200
    assert result.figures["output_bits_per_s"] == pytest.approx(12200 / 200 * 12)
    np.testing.assert_array_equal(detection.before_ohm[..., 1:4], detection.after_ohm[..., :3])
    assert xs.sense("integrating", trace.recording).detection.resets.sum() == 10


def test_power_is_that_of_the_voltage_across_the_cell():
    samples = np.random.default_rng(0).normal(size=(20_000, 2)).astype("float32")
    changes = {"drive.gain": 0.1, "drive.offset_v": -0.2, "cell.variation.resistance": 0, "cell.variation.threshold": 0}
    power = xs.sense("volatile", NumpyRecording(samples, 10_000), None, changes).figures["power_w"]
    assert power == pytest.approx(2 * (0.05 / 1.3e6 * 10_000 + 0.04 / 1.4e6 * 50) * 1e-6, rel=0.01)


def test_the_bands_by_hand():
    noise = np.array([-1.0, -3.0, 50.0, 2.0])
    assert noise_band(noise, "negative", 2).tolist() == [-4, np.inf]
    np.testing.assert_allclose(noise_band(noise, "both", 3), 12 + 3 * noise.std() * np.array([-1, 1]))
    assert noise_band(np.array([5.0, 6.0, 5.0]), "negative", 2)[0] == pytest.approx(-(0.5**0.5))


def test_bins_are_scored_as_in_the_volatile_paper():
    flagged, counts = np.repeat([[1, 1, 0, 0], [1, 0, 0, 1]], [58, 9, 166, 20], axis=1)
    scores = score_bins(flagged > 0, counts)
    assert (scores[TRUE], scores[FALSE]) == pytest.approx((74.35, 5.14), abs=0.01)


@pytest.mark.parametrize("kind", ["integrating", "volatile", "baseline"])
def test_events_depend_on_neither_spans_nor_polarity_nor_truth(kind, trace, monkeypatch):
    expected = xs.sense(kind, trace.recording, truth=trace.truth).events
    monkeypatch.setattr(signals, "_SPAN_VALUES", 3001)
    inverted = NumpyRecording(-4 * trace.recording.get_traces(), simulated.RETINA_RATE_HZ)
    assert len(expected) > 40
    assert xs.sense(kind, inverted).events["sample_index"].tolist() == expected["sample_index"].tolist()


def test_the_baseline_finds_labelled_spikes_and_not_noise(trace):
    figures = xs.sense("baseline", trace.recording, truth=trace.truth).figures
    assert figures["f1_percent"] > 90 and figures[FALSE] < 2


def test_labels_at_a_spikes_onset_score_as_those_at_its_peak(trace):
    early = {unit: trace.truth.get_unit_spike_train(unit) - 9 for unit in trace.truth.unit_ids}
    truths = (trace.truth, NumpySorting.from_unit_dict(early, simulated.RETINA_RATE_HZ))
    first, second = (xs.sense("baseline", trace.recording, truth=truth).figures for truth in truths)
    assert first == second


@pytest.mark.parametrize(("shape", "with_probe"), [((16, 14), True), ((16, 14), False), ((20, 18), True)])
def test_the_array_finds_the_three_regions(shape, with_probe):
    recording, truth = simulated.retina_array(0, shape)
    if not with_probe:
        recording = NumpyRecording(recording.get_traces(), simulated.RETINA_RATE_HZ)
    table = xs.sense("array", recording, truth=truth, devices=3).activity.table()
    for _, regions in table.groupby("device"):
        centres = regions.iloc[:, [4, 3]].to_numpy() / (7.4 if with_probe else 1)
        np.testing.assert_allclose(sorted(centres.tolist()), simulated.ARRAY_CENTRES, atol=0.8)
    assert table["device"].nunique() == 3


@pytest.mark.parametrize("changes", [{}, {"reads.reset_batches": 2}])
def test_the_array_finds_no_region_in_noise(changes):
    noise = NumpyRecording(np.random.default_rng(0).standard_normal((12_000, 64), "float32"), 12_200)
    assert xs.sense("array", noise, None, changes, devices=3).figures["regions"] == 0


@pytest.mark.parametrize(
    ("kind", "changes", "cause"),
    [
        ("volatile", {"drive.gain": 0.01}, "never reaches"),
        ("integrating", {"drive.gain_scale": 0.05}, "never reaches"),
        ("volatile", {"drive.gain": -0.5}, "point down"),
        ("volatile", {"drive.gain": 5}, "saturated"),
        ("integrating", {"drive.gain_scale": 4}, "noise passes"),
        ("integrating", NO_RESETS | {"drive.gain_scale": 1.2}, "saturated"),
        ("volatile", {"drive.offset_v": -2.9}, "offset"),
        ("volatile", {"drive.limit_v": 0.5}, "clipped"),
        ("single-cell", {"drive.gain": 0.001}, "never reaches"),
    ],
)
def test_a_bad_drive_gets_advice_that_works(kind, changes, cause, trace):
    labels = {"templates" if kind == "single-cell" else "truth": trace.truth}
    with pytest.warns(xs.XbarWarning, match=cause):
        bad = xs.sense(kind, trace.recording, None, changes, **labels)
    key, value = re.search(r"try (\w+\.\w+)=([-\d.e+]*\d)", " ".join(bad.warnings)).groups()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*; try ")
        good = xs.sense(kind, trace.recording, None, changes | {key: float(value)}, **labels)
    score = "f1_percent" if kind == "single-cell" else "f1_in_bin_percent"
    assert good.figures[score] > bad.figures[score] + 10


def test_a_dead_channel_is_named_and_left_out(trace):
    samples = np.pad(trace.recording.get_traces(), ((0, 0), (1, 0)))
    with pytest.warns(xs.XbarWarning, match="flat.*channel 0"):
        result = xs.sense("volatile", NumpyRecording(samples, simulated.RETINA_RATE_HZ), truth=trace.truth)
    assert set(result.events["channel_id"]) == {1}


def test_truth_for_only_a_part_is_warned_of(units):
    with pytest.warns(xs.XbarWarning, match="the truth ends at"):
        xs.sense("baseline", units.recording, truth=units.truth.frame_slice(0, 240_000))


def test_the_lower_gain_that_is_offered_ends_the_saturation(trace):
    with pytest.warns(xs.XbarWarning, match="saturated") as caught:
        xs.sense("integrating", trace.recording, None, NO_RESETS, truth=trace.truth)
    scale = float(re.search(r"drive\.gain_scale=([\d.]+),", str(caught[0].message))[1])
    lower = xs.sense("integrating", trace.recording, None, NO_RESETS | {"drive.gain_scale": scale}, truth=trace.truth)
    assert not lower.warnings and lower.figures["true_positive_percent"] > 0


def test_a_truth_that_starts_late_is_warned_of():
    trains = small_probe.random_trains()
    late = small_probe.labels([train[train > 20_000] for train in trains], small_probe.LENGTH)
    with pytest.warns(xs.XbarWarning, match="truth starts at 2"):
        xs.sense("baseline", small_probe.recording(small_probe.planted(trains)), truth=late)
