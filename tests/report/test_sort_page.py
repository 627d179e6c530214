from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from spikeinterface.core import NumpyRecording, NumpySorting, Templates

import xbar_sort as xs
from tests.helpers import small_probe as probe
from tests.helpers.browser import look_at
from xbar_sort.report.effect_section import costliest
from xbar_sort.report.unit_quality import unit_table
from xbar_sort.sorting.diagnostics.ablation import IDEAL, TOGETHER

pytestmark = pytest.mark.slow

NAMES = ["<marquee>$\\x$", "=1+1", "007"]
TRAINS = probe.random_trains()
SECTIONS = [
    "Templates and conductances",
    "Scores and spikes",
    "Quality by unit",
    "Floor plan",
    "Cost",
    "What costs accuracy",
    "Settings",
]


def sorting(trains, names=NAMES):
    return NumpySorting.from_unit_dict(dict(zip(names, trains, strict=True)), probe.RATE)


@pytest.fixture(scope="module")
def result():
    given = sorting([train[train < probe.LENGTH // 2] for train in TRAINS])
    return xs.sort(probe.recording(probe.planted(TRAINS)), given, inspect=True, compare_ideal=True)


def test_the_page_in_a_browser(result, tmp_path):
    named = replace(result, warnings=("<marquee>late",), settings={"inputs": {"recording": "<marquee>.bin"}})
    # Half of the first unit's spikes are taken from the truth, so its F1 is 2/3.
    truth = sorting([TRAINS[0][::2], *TRAINS[1:]])
    page = xs.write_report(named, tmp_path / "report", truth, start_frame=probe.LENGTH // 2)
    seen = look_at(page, tmp_path)
    assert seen["headings"] == SECTIONS and len(seen["images"]) == 7 and all(seen["images"])
    assert "marquee" not in seen["tags"] and seen["overflow"] == 0 and seen["top"] < 700
    assert seen["cells"][0] == NAMES[0] and set(NAMES) < set(seen["cells"])
    assert seen["text"].index("<marquee>.bin") < seen["text"].index("<marquee>late") < seen["text"].index(SECTIONS[0])
    units = pd.read_csv(page.with_name("units.csv"), encoding="utf-8-sig")
    assert units["unit_id"].tolist() == [f"'{name}" for name in NAMES]
    assert units["f1_truth"].tolist() == pytest.approx([66.7, 100, 100], abs=2.5)
    assert f"{units['f1_truth'].mean():.1f}%" in seen["text"]
    assert units["peak_channel_id"].tolist() == [1, 2, 4]
    assert units["peak_to_noise"].tolist() == pytest.approx([12, 12, 9], rel=0.25)


def test_a_loaded_result_gets_a_shorter_page_with_its_units_paired(result, tmp_path):
    result.save(tmp_path / "result")
    loaded, truth = xs.load_result(tmp_path / "result"), sorting([TRAINS[2], TRAINS[0][::2]], ["a", "b"])
    with pytest.raises(xs.InputError, match="pair_units"):
        xs.write_report(loaded, tmp_path / "report", truth)
    assert not (tmp_path / "report").exists()
    page = xs.write_report(loaded, tmp_path / "report", sorting([TRAINS[2], TRAINS[0]], ["a", "b"]), pair_units=True)
    text = page.read_text(encoding="utf-8")
    assert "inspect=True" in text and "Floor plan" not in text
    f1 = pd.read_csv(page.with_name("units.csv"))["f1_truth"]
    assert f1[[0, 2]].min() > 97 and np.isnan(f1[1])
    with pytest.raises(xs.InputError, match="already exists"):
        xs.write_report(loaded, tmp_path / "report")


@pytest.mark.filterwarnings("ignore::xbar_sort.errors.XbarWarning")
@pytest.mark.parametrize("templates", [None, probe.templates()], ids=["no unit", "no spike"])
def test_noise_alone_gets_a_page(templates, tmp_path):
    noise = probe.recording(probe.planted([[], [], []], length=10_000))
    result = xs.sort(noise, templates, inspect=True, compare_ideal=True)
    assert len(result.sorting.to_spike_vector()) == 0
    text = xs.write_report(result, tmp_path / "report").read_text(encoding="utf-8")
    assert ("no loss could be measured" in text) == (templates is not None)
    assert "nan" not in text.split("<main>")[0]


@pytest.mark.filterwarnings("ignore::xbar_sort.errors.XbarWarning")
def test_300_units_keep_the_page_short(tmp_path):
    rng, count, channels, length = np.random.default_rng(0), 300, 100, 4000
    shapes = [probe.waveform(2, width, 15) for width in (1.2, 2.0, 3.0)]
    waveforms = np.zeros((count, probe.TAPS, channels + probe.CHANNELS), np.float32)
    traces = rng.normal(size=(length, waveforms.shape[2])).astype(np.float32)
    for unit, waveform in enumerate(waveforms):
        waveform[:, unit // 3 :][:, : probe.CHANNELS] = shapes[unit % 3]
        for frame in rng.integers(length - probe.TAPS, size=2):
            traces[frame:][: probe.TAPS] += waveform
    templates = Templates(waveforms, probe.RATE, probe.BEFORE, False)
    chip = xs.load_chip("ideal", {"weights.bits": 4, "mapping.max_channels": 4})
    result = xs.sort(NumpyRecording(traces, probe.RATE), templates, chip, "paper", inspect=True)
    page = xs.write_report(result, tmp_path / "report")
    seen = look_at(page, tmp_path)
    assert seen["headings"] == SECTIONS and "Only 40 neighbouring units" in seen["text"]
    assert "chip ideal, changed" in seen["text"] and "weights.bits=4, mapping.max_channels=4" in seen["text"]
    assert {str(unit) for unit in range(count)} <= set(seen["cells"])
    assert seen["height"] < 6000 and seen["overflow"] == 0 and page.stat().st_size < 3e6


def test_intervals_are_not_counted_across_units_or_segments(result):
    segments = [
        {"a": np.array([100, 114, 500]), "b": np.array([501])},
        {"a": np.array([0, 15]), "b": np.array([], int)},
    ]
    changed = replace(result, sorting=NumpySorting.from_unit_dict(segments, 10_000.0), inspection=None)
    table = unit_table(changed, {})
    assert table["spikes"].tolist() == [5, 1]
    assert table["short_intervals_percent"].tolist() == pytest.approx([100 / 3, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("errors", "named"),
    [((13, 8), []), ((90, 20), ["Wires"]), ((60, 70), ["ADC", "Wires"]), ((10, 10), [])],
)
def test_an_effect_is_named_only_if_it_stands_out_from_chance(errors, named):
    counts = pd.Series([10, *errors, 100], [IDEAL, "Wires", "ADC", TOGETHER])
    table = pd.DataFrame({"baseline": IDEAL, "errors": counts, "errors_added": counts - 10, "f1_lost": counts / 10 - 1})
    assert costliest(table) == named
