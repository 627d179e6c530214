"""The single-cell sorter and the texels, against the paper's tables and on recordings."""

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording, NumpySorting, generate_ground_truth_recording

import xbar_sort as xs
from xbar_sort.sensors import published, signals, texels
from xbar_sort.sensors.scoring import confusion
from xbar_sort.spikes.scoring import score_units
from xbar_sort.spikes.trains import Spikes
from xbar_sort.switching.descriptions import load_sensor

pytestmark = pytest.mark.filterwarnings("ignore::xbar_sort.errors.XbarWarning")

SORTERS = ["single-cell", "texel"]


@pytest.mark.parametrize("left_out", [[], *range(7)])
def test_a_saturation_fitted_on_table_4_predicts_the_order_of_table_3(left_out):
    starts, measured = published.AVERAGED_TRIPLET.T
    predicted = published.fit_saturation(np.delete(published.TRIPLETS, left_out, axis=0)).change_percent(starts)
    assert np.argsort(predicted).tolist() == np.argsort(measured).tolist()


def test_the_cards_hold_the_fits():
    saturation, branch = published.fit_saturation(), load_sensor("single-cell").cell.negative
    overdrives = 1.3 * np.array([1.042, 0.968, 0.850]) + 0.63 - branch.threshold_v
    assert branch.level_ohm == pytest.approx(saturation.level_ohm, abs=1)
    assert 4 * branch.rate == pytest.approx(
        -np.log1p(-saturation.shares) @ overdrives / (overdrives @ overdrives), 0.01
    )
    texel = load_sensor("texel").texel
    fitted = published.fit_texel(texel, published.TEXEL_INPUTS_V, published.TEXEL_OUTPUTS_V[1])
    assert fitted.model_dump() == pytest.approx(texel.model_dump(), rel=1e-3)


@pytest.mark.parametrize("measured", published.TEXEL_OUTPUTS_V)
def test_texels_predict_each_input_of_table_5_from_the_others(measured):
    predicted = published.left_out_predictions(load_sensor("texel").texel, measured)
    assert published.class_ranking(predicted) == published.class_ranking(measured) == [2, 1, 3]
    assert np.corrcoef(predicted, measured)[0, 1] >= 0.9


def test_a_texel_peaks_at_the_voltage_that_it_was_programmed_to():
    texel = load_sensor("texel", None, {"texel.programming_error": 0, "texel.mismatch_v": 0}).texel
    ohm, peaks = texels.program(texel, np.array([0.69, 0.72, 0.9]), np.random.default_rng(0))
    volts = np.linspace(0.6, 0.8, 2001)
    assert volts[texels.current(texel, volts, peaks[:2, None]).argmax(axis=1)] == pytest.approx([0.69, 0.72])
    assert ohm[2] == pytest.approx(texel.max_ohm)


def test_the_papers_sampling_and_its_charge(units):
    result = xs.sense("texel", units.recording, "texel-paper", templates=units.truth)
    sizes = units.recording.get_traces()[:, 0] - result.signal.front_end.offsets
    found, level = result.texel_sorting, 4 * result.signal.levels[0]
    (bank,) = found.banks
    first = np.argmax(sizes > level)
    np.testing.assert_allclose(bank.inputs_v[0], bank.gain * sizes[first + 7 : first + 11] + bank.offset_v, rtol=1e-5)
    triggers = np.count_nonzero(np.diff(np.flatnonzero((sizes[1:] > level) & (sizes[:-1] <= level))) >= 24) + 1
    assert found.charge_c == pytest.approx(triggers * 3 * 4 * 46e-15, rel=0.005, abs=0)
    assert result.figures["power_w"] == pytest.approx(found.charge_c * 3.3 / 20, rel=1e-9, abs=0)


def test_the_cell_is_reset_after_each_triplet(units):
    found = xs.sense("single-cell", units.recording, templates=units.truth).cell_sorting
    starts = found.responses.start_ohm[0, :900].reshape(-1, 3).mean(axis=0)
    assert starts[0] < 0.97 * starts[1] < 0.97 * starts[2]
    assert found.triplets.change.shape == (10, 3) and (found.triplets.change > 0).all()


@pytest.mark.parametrize(("kind", "least"), [("single-cell", 55), ("texel", 90)])
def test_the_three_quiroga_units(kind, least, quiroga):
    result = xs.sense(kind, quiroga.recording, templates=quiroga.first_half, truth=quiroga.truth, devices=8)
    assert result.figures["classified_right_percent"] > least


@pytest.mark.parametrize(("kind", "least"), [("single-cell", 60), ("texel", 80)])
def test_many_units_on_a_probe(kind, least):
    recording, truth = generate_ground_truth_recording([12.0], 20_000.0, num_channels=16, num_units=8, seed=0)
    result = xs.sense(kind, NumpyRecording.from_recording(recording), templates=truth)
    assert result.figures["f1_percent"] > least
    assert result.figures["f1_percent"] == pytest.approx(
        score_units(truth, result.sorting, 120_000)["f1"].mean(), abs=0.2
    )


@pytest.mark.parametrize("kind", SORTERS)
def test_spikes_depend_on_neither_spans_nor_segments_nor_later_labels(kind, units, monkeypatch):
    expected = xs.sense(kind, units.recording, templates=units.truth, truth=units.truth).events
    monkeypatch.setattr(signals, "_SPAN_VALUES", 7001)
    samples, rate = units.recording.get_traces(), units.recording.sampling_frequency
    vector = units.truth.to_spike_vector()
    vector = vector[vector["sample_index"] < 300_000]
    vector["unit_index"][vector["sample_index"] >= 240_000] = 0
    wrong = NumpySorting(vector, rate, units.truth.unit_ids)
    result = xs.sense(kind, NumpyRecording(np.split(samples, [300_000]), rate), templates=wrong)
    events = result.events
    assert (events["sample_index"] + 300_000 * events["segment_index"]).tolist() == expected["sample_index"].tolist()
    assert events["unit_id"].tolist() == expected["unit_id"].tolist()
    assert result.sorting.get_num_segments() == 2


def test_units_are_learnt_if_none_are_given():
    recording, truth = generate_ground_truth_recording([10.0], 20_000.0, num_channels=4, num_units=2, seed=2)
    result = xs.sense("texel", NumpyRecording.from_recording(recording), truth=truth)
    assert result.figures["f1_percent"] > 80


def test_a_confusion_matrix_by_hand():
    truth, found = Spikes.of([100, 102, 200, 300], [0, 1, 0, 1]), Spikes.of([101, 103, 204, 305], [1, 0, 1, 1])
    assert confusion(truth, found, 2, 10_000).tolist() == [[1, 1, 0], [0, 1, 1], [0, 1, 0]]
