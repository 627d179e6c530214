"""The sorter, as SpikeInterface's users call it."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.core as si
from spikeinterface import sorters
from spikeinterface.comparison import compare_sorter_to_ground_truth
from spikeinterface.exporters import export_to_phy
from spikeinterface.extractors import read_phy
from spikeinterface.preprocessing import scale

import xbar_sort as xs
from xbar_sort.spikes.scoring import score_units

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*were clipped", "ignore:.*not serializable")]

NAMES = np.array(["a", "second", "c"])


def same(first, second):
    return list(first.unit_ids) == list(second.unit_ids) and np.array_equal(
        first.to_spike_vector(), second.to_spike_vector()
    )


@pytest.fixture
def truth(probe, trains):
    return probe.labels(trains, probe.LENGTH)


def test_the_plugin_is_listed_without_loading_the_emulator():
    code = "import sys, xbar_sort.plugin, spikeinterface.sorters as s; print(s.available_sorters(), list(sys.modules))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "'xbar_sort'" in printed.partition("]")[0]
    assert "'xbar_sort.emulator'" not in printed


def test_every_parameter_has_a_default_and_a_description():
    defaults = sorters.get_default_sorter_params("xbar_sort")
    descriptions = sorters.get_sorter_params_description("xbar_sort")
    assert {"templates", "chip", "overrides", "rule", "seed", "program", "track_drift_s"} <= set(defaults)
    assert all(len(descriptions[name]) > 20 for name in defaults)
    assert json.loads(json.dumps(defaults)) == defaults


@pytest.mark.parametrize("given", ["templates", "labels", "nothing", "program", "path"])
def test_a_recording_in_memory_gives_the_spikes_and_cost_of_sort(given, probe, trains, recording, tmp_path):
    chip = xs.load_chip("default", {"weights.bits": 3})
    options = {
        "templates": lambda: {"templates": probe.templates()},
        "labels": lambda: {"templates": probe.labels(trains)},
        "nothing": dict,
        "program": lambda: {"program": xs.compile_templates(probe.templates(), chip)},
        "path": lambda: probe.labels(trains).save(folder=tmp_path / "é s") and {"templates": tmp_path / "é s"},
    }[given]()
    expected = xs.sort(recording, chip=chip, seed=3, **options)
    folder = tmp_path / "out"
    sorting = sorters.run_sorter("xbar_sort", recording, folder, overrides={"weights.bits": 3}, seed=3, **options)
    assert sorting.count_total_num_spikes() > 200
    assert same(sorting, expected.sorting) and sorting.has_recording()
    assert same(sorters.read_sorter_folder(folder), expected.sorting)
    saved = xs.load_result(folder / "sorter_output")
    assert saved.chip == chip
    assert saved.cost.energy_j == pytest.approx(expected.cost.energy_j)


def test_a_saved_recording_keeps_its_silent_last_segment(probe, trains, tmp_path):
    traces = probe.planted(trains)
    recording = probe.recording([traces, 0 * traces[:5000]]).save(folder=tmp_path / "raw", progress_bar=False)
    with pytest.warns(xs.XbarWarning, match="flat"):
        sorting = sorters.run_sorter(
            "xbar_sort", recording, tmp_path / "out", delete_output_folder=True, templates=probe.labels(trains)
        )
    assert sorting.get_num_segments() == 2
    assert [len(sorting.get_unit_spike_train(0, segment)) > 0 for segment in (0, 1)] == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chip": "defualt"}, "no chip card"),
        ({"overrides": {"weights.bit": 3}}, "did you mean"),
        ({"templates": "nowhere"}, "nowhere"),
        ({"seed": -1}, "seed"),
        ({"sead": 1}, "Invalid parameters"),
    ],
)
def test_a_bad_parameter_is_refused_and_leaves_no_folder(options, message, recording, tmp_path):
    with pytest.raises(ValueError, match=message):
        sorters.run_sorter("xbar_sort", recording, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_an_earlier_folder_is_kept(recording, tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(ValueError, match="already exists"):
        sorters.run_sorter("xbar_sort", recording, tmp_path)
    assert (tmp_path / "mine.txt").read_text() == "mine"


@pytest.mark.parametrize("given", ["templates", "labels", "result", "waveforms of a result"])
def test_each_unit_goes_to_one_group_and_keeps_its_id(given, probe, trains, recording, truth, tmp_path):
    source = replace(probe.templates(), unit_ids=NAMES)
    if given == "labels":
        source = probe.labels(trains).rename_units(NAMES)
    elif given != "templates":
        earlier = recording if given == "result" else probe.recording(probe.planted(probe.random_trains(seed=1)))
        xs.sort(earlier, source, "ideal").save(tmp_path / "earlier")
        source = tmp_path / "earlier"
    sorting = sorters.run_sorter_by_property(
        "xbar_sort", recording, "group", tmp_path / "out", templates=source, chip="ideal"
    )
    assert list(sorting.unit_ids) == list(NAMES)
    assert list(sorting.get_property("group")) == [0, 0, 1]
    assert score_units(truth.rename_units(NAMES), sorting)["f1"].min() > 90


def test_a_group_with_no_unit_is_empty(probe, recording, tmp_path):
    templates = replace(probe.templates(probe.WAVEFORMS[2:]), unit_ids=np.array(["only"]))
    sorting = sorters.run_sorter_by_property("xbar_sort", recording, "group", tmp_path, templates=templates)
    assert list(sorting.unit_ids) == ["only"]
    assert xs.load_result(tmp_path / "0" / "sorter_output").cost is None
    assert xs.load_result(tmp_path / "1" / "sorter_output").cost.power_w > 0


def test_groups_that_were_processed_or_saved_after_the_split(probe, recording, tmp_path):
    first, second = recording.split_by("group").values()
    groups = {0: scale(first, 1.0), 1: second.save(folder=tmp_path / "raw", progress_bar=False)}
    sortings = sorters.run_sorter("xbar_sort", groups, tmp_path / "out", templates=probe.templates(), chip="ideal")
    assert [list(sorting.unit_ids) for sorting in sortings.values()] == [[0, 1], [2]]


def test_a_dropped_channel_drops_no_unit(probe, trains, recording, tmp_path):
    sorting = sorters.run_sorter(
        "xbar_sort", recording.remove_channels([4]), tmp_path / "out", templates=probe.labels(trains), chip="ideal"
    )
    assert list(sorting.unit_ids) == [0, 1, 2]


def test_fresh_worker_processes_give_the_same_spikes(probe, trains, recording, tmp_path):
    recording.set_property("shank", ["x", "x", "x", "y", "y", "y"])
    here, there = (
        sorters.run_sorter_by_property(
            "xbar_sort", recording, "shank", tmp_path / engine, engine, arguments, templates=probe.labels(trains)
        )
        for engine, arguments in [("loop", None), ("joblib", {"n_jobs": 2})]
    )
    assert list(there.unit_ids) == [0, 1, 2]
    assert same(here, there)


def test_jobs_in_a_process_pool(probe, recording, tmp_path):
    options = {"templates": probe.templates(), "chip": xs.load_chip("default")}
    jobs = [
        {"sorter_name": "xbar_sort", "recording": recording, "folder": tmp_path / str(seed), "seed": seed, **options}
        for seed in (0, 1)
    ]
    sortings = sorters.run_sorter_jobs(jobs, "processpoolexecutor", return_output=True)
    for seed, sorting in enumerate(sortings):
        assert same(sorting, xs.sort(recording, seed=seed, **options).sorting)
        assert xs.load_result(tmp_path / str(seed) / "sorter_output").seed == seed


@pytest.mark.parametrize("way", ["run_sorter", "sort"])
def test_results_go_into_the_analyzer_the_comparison_and_phy(way, probe, recording, truth, tmp_path):
    if way == "sort":
        sorting = xs.sort(recording, probe.templates()).sorting
    else:
        sorting = sorters.run_sorter("xbar_sort", recording, tmp_path / "out", templates=probe.templates())
    assert compare_sorter_to_ground_truth(truth, sorting).get_performance()["accuracy"].min() > 0.9
    analyzer = si.create_sorting_analyzer(sorting, recording, "binary_folder", tmp_path / "analyzer", sparse=False)
    analyzer.compute({"random_spikes": {"seed": 0}, "templates": {"ms_before": 1, "ms_after": 2}})
    np.testing.assert_allclose(analyzer.get_extension("templates").get_data(), probe.WAVEFORMS, atol=1)
    export_to_phy(analyzer, tmp_path / "phy", compute_pc_features=False, compute_amplitudes=False, verbose=False)
    assert score_units(sorting, read_phy(tmp_path / "phy"))["f1"].tolist() == [100] * 3
