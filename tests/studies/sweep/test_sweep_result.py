import numpy as np
import pandas as pd
import pytest

from xbar_sort import InputError, load_sweep
from xbar_sort.studies.sweep.folder import JOURNAL_FILE, MANIFEST_FILE, save_point, start_folder
from xbar_sort.studies.sweep.intervals import mean_interval, share_interval
from xbar_sort.studies.sweep.page import write_outputs
from xbar_sort.studies.sweep.plots import panels, plot_accuracy, plot_cost
from xbar_sort.studies.sweep.records import Manifest, Point

HOSTILE = "=<b>$x^$</b>"


def scored(setting, seed, f1, **more):
    more = {"keeps_up": True, **more}
    return Point(setting=setting, seed=seed, f1=[f1, None], counts=[(1, 2, 3)] * 2, figures={"power_w": 1e-5}, **more)


def make_folder(folder, axes, settings, points):
    manifest = Manifest(
        **{"identity": {}, "name": HOSTILE, "description": HOSTILE, "yield_f1": 90, "first_card": ""},
        **{"first_options": {}, "data": HOSTILE, "data_sha256": "", "duration_s": 1, "num_channels": 1, "notes": []},
        axes=axes,
        settings=settings,
        seeds=[0, 1, 2],
        unit_ids=[HOSTILE, "quiet"],
    )
    start_folder(folder, manifest)
    for point in points:
        save_point(folder, point)
    return folder


@pytest.fixture
def folder(tmp_path):
    points = [
        Point(setting=1, seed=0, error="out of memory"),
        scored(1, 1, 50, keeps_up=False),
        *(scored(0, seed, f1, warnings=[f"{seed}.5% clipped"]) for seed, f1 in enumerate([88, 90, 95])),
    ]
    settings = [{"adc.bits": bits, "case": HOSTILE} for bits in (4, 8, "none")]
    return make_folder(tmp_path, [["adc.bits"], ["case"]], settings, points)


def test_intervals_are_those_of_the_textbook():
    # t(0.975, 2) = 4.303; Newcombe's 1998 example of 81 in 263 gives 0.2553 to 0.3662.
    assert mean_interval(np.array([1.0, 2.0, 3.0])) == pytest.approx(
        2 + np.array([0, -4.303, 4.303]) / 3**0.5, abs=1e-3
    )
    assert share_interval(81, 263)[1:] == pytest.approx([0.2553, 0.3662], abs=1e-4)


def test_the_summary_keeps_failed_and_missing_points_apart_from_measured_ones(folder):
    result = load_sweep(folder)
    summary = result.summary
    assert summary["adc.bits"].tolist() == [4, 8, "none"]
    assert (summary["num_chips"].tolist(), summary["num_failed"].tolist()) == ([3, 1, 0], [0, 1, 0])
    assert summary.loc[0, ["f1", "f1_worst", "yield", "f1_high"]].tolist() == pytest.approx(
        [91, 88, 200 / 3, 99.957], 1e-4
    )
    assert summary["f1"][1] == 50 and summary["f1_low"].isna().tolist() == [False, True, True]
    assert summary["keeps_up"].tolist() == [True, False, pd.NA]
    missing, failed, clipped = result.warnings
    assert missing.startswith("4 of 9 points have not run")
    assert failed.startswith("1 of 9") and failed.endswith("out of memory")
    assert clipped.startswith("3 of 9")
    assert result.table["f1"].fillna(-1).tolist() == [88, -1, 90, -1, 95, -1, -1, -1, 50, -1]


def test_a_line_cut_short_costs_only_its_own_point(folder):
    journal = folder / JOURNAL_FILE
    journal.write_bytes(b"\0\xff\n[]\n" + journal.read_bytes()[:-20])
    save_point(folder, scored(1, 0, 70))
    points = load_sweep(folder).points
    assert points["f1"].tolist() == [88, 90, 70, 50] and points["error"].isna().all()


def test_a_sweep_with_no_point_yet_has_empty_tables(tmp_path):
    result = load_sweep(make_folder(tmp_path, [], [{}], []))
    assert (len(result.table), len(result.points), result.summary["num_chips"].tolist()) == (0, 0, [0])


def test_a_newer_or_damaged_folder_is_refused(folder):
    for text, message in (('{"format_version": 2}', "upgrade"), ("{}", "damaged")):
        (folder / MANIFEST_FILE).write_text(text)
        with pytest.raises(InputError, match=message):
            load_sweep(folder)


@pytest.mark.slow
def test_names_stay_text_in_the_page_and_the_tables(folder):
    write_outputs(load_sweep(folder), folder)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<b>$" not in page and "=&lt;b&gt;" in page and page.count("data:image/png") == 3
    table = pd.read_csv(folder / "table.csv")
    assert table["case"][0] == table["unit_id"][0] == f"'{HOSTILE}"


@pytest.mark.parametrize(
    ("values", "scale", "drawn"),
    [
        ([4, 2, 3], "linear", [81, 82, 80]),
        ([1, 10, 100], "log", [80, 81, 82]),
        ([0, 1, 10, 100], "symlog", [80, 81, 82, 83]),
        ([2, 4, "none"], "linear", [80, 81]),
        ([False, True], "linear", []),
    ],
)
def test_only_numbers_are_joined_by_a_line_and_in_their_order(values, scale, drawn, tmp_path):
    settings = [{"x": value, "y": 0, "z": z} for value in values for z in "ab"]
    points = [scored(index, 0, 80 + index // 2 - 50 * (index % 2)) for index in range(len(settings))]
    result = load_sweep(make_folder(tmp_path, [["x"], ["y"], ["z"]], settings, points))
    first, second = panels(result)
    axes = plot_accuracy(result, first).axes[0]
    assert (axes.get_xscale(), list(axes.lines[0].get_ydata()), second.labels) == (scale, drawn, {"z": "b"})


def test_a_sweep_that_varies_nothing_is_plotted(tmp_path):
    result = load_sweep(make_folder(tmp_path, [], [{}], [scored(0, 0, 80)]))
    assert plot_cost(result, *panels(result)).axes[0].lines[1].get_ydata() == pytest.approx([10])
