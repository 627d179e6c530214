import pandas as pd
import pytest
from spikeinterface.core import NumpySorting

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.spikes.scoring import score_units

TRAINS = probe.random_trains()
RECORDING = probe.recording(probe.planted(TRAINS, 0.4 * probe.WAVEFORMS))


@pytest.mark.filterwarnings("ignore::xbar_sort.errors.XbarWarning")
@pytest.mark.parametrize("rule", ["pursuit", "paper"])
def test_agreement_is_that_with_a_separate_sort_on_the_ideal_card(rule):
    poor, labels = xs.load_chip("default", {"weights.bits": 2}), probe.labels(TRAINS)
    result = xs.sort(RECORDING, labels, poor, rule, compare_ideal=True)
    expected = score_units(xs.sort(RECORDING, labels, "ideal", rule).sorting, result.sorting)
    pd.testing.assert_frame_equal(result.agreement["ideal"], expected)
    assert expected["f1"].mean() < 100
    assert probe.spikes(result) == probe.spikes(xs.sort(RECORDING, labels, poor, rule))


def test_a_sorting_of_the_start_is_compared_only_there():
    table = xs.sort(RECORDING, probe.labels(TRAINS), "ideal").agreement["given"]
    assert (table["true_positives"] + table["false_negatives"]).tolist() == [sum(t < 15000) for t in TRAINS]
    assert table["f1"].min() > 90


def test_another_sorting_is_paired_and_the_tables_are_saved(tmp_path):
    own = NumpySorting.from_unit_dict({"b": TRAINS[1], "silent": TRAINS[0][:0], "a": TRAINS[0]}, probe.RATE)
    result = xs.sort(RECORDING, probe.templates(0.4 * probe.WAVEFORMS), compare_with=own, compare_ideal=True)
    assert result.agreement["given"]["partner"].tolist() == [1, None, 0]
    result.save(tmp_path / "result")
    assert "NaN" not in (tmp_path / "result" / "result.json").read_text()
    for name, table in xs.load_result(tmp_path / "result").agreement.items():
        pd.testing.assert_frame_equal(table, result.agreement[name])


def test_only_spikes_of_this_recording_are_compared_with():
    with pytest.raises(xs.InputError, match="do not show in this recording"):
        xs.sort(RECORDING, compare_with=probe.labels(probe.random_trains(seed=1)))
    with pytest.raises(xs.InputError, match="holds no spikes"):
        xs.sort(RECORDING, compare_with=probe.templates())


@pytest.mark.parametrize("paired", [False, True])
def test_a_sorting_that_starts_late_is_compared_only_there_and_says_so(tmp_path, paired):
    late = probe.labels([train[train > 15_000] for train in TRAINS], 25_000)
    options = {"templates": probe.labels(TRAINS), "compare_with": late} if paired else {"templates": late}
    xs.sort(probe.recording(probe.planted(TRAINS)), chip="ideal", compare_ideal=True, **options).save(tmp_path / "r")
    agreement = xs.load_result(tmp_path / "r").agreement
    assert agreement["given"]["f1"].mean() > 90
    assert agreement["given"].attrs == pytest.approx({"start_s": 1.5, "stop_s": 2.5}, abs=0.03)
    assert agreement["ideal"].attrs == {"start_s": 0, "stop_s": 3}


def test_a_pause_in_the_sorting_is_warned_of():
    paused = probe.labels([train[abs(train - 15_000) > 5000] for train in TRAINS], probe.LENGTH)
    with pytest.warns(xs.XbarWarning, match=r"no spike from 0\.9\d* to 2\.0\d* s"):
        xs.sort(RECORDING, probe.labels(TRAINS), "ideal", compare_with=paused)
