import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from xbar_sort.chip.cards import load_chip
from xbar_sort.errors import InputError
from xbar_sort.io.sortings.formats import read_templates
from xbar_sort.io.sortings.spike_vectors import build_sorting, write_spikes_csv
from xbar_sort.sorting.api.result import SortResult, load_result


@pytest.fixture
def result(sorting, templates):
    chip = load_chip("default", {"weights.bits": 3})
    return SortResult(sorting, chip, "paper", 5, {"path": "n\udce9e"}, {"num_cores": np.int64(2)}, ("µ",), templates)


@pytest.fixture
def folder(result, tmp_path):
    result.save(tmp_path / "my résultat")
    return tmp_path / "my résultat"


def edit(folder, **changes):
    path = folder / "result.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | changes))


def test_round_trip(result, folder, trains):
    loaded = load_result(folder)
    assert trains(loaded.sorting) == trains(read_templates(folder).sorting) == trains(result.sorting)
    for name in ("chip", "rule", "seed", "settings", "diagnostics", "warnings", "versions"):
        assert getattr(loaded, name) == getattr(result, name)
    assert loaded.versions["numpy"] == np.__version__
    assert replace(loaded.templates, probe=None) == replace(result.templates, probe=None)
    np.testing.assert_array_equal(loaded.templates.get_channel_locations(), [[0, 40], [0, 0], [15, 20]])


def test_no_units_and_no_templates(result, tmp_path):
    empty = build_sorting([], [], [], unit_ids=[], sampling_frequency=1e4, num_segments=2)
    replace(result, sorting=empty, templates=None).save(tmp_path / "out")
    loaded = load_result(tmp_path / "out")
    assert (loaded.sorting.get_num_units(), loaded.sorting.get_num_segments(), loaded.templates) == (
        0,
        2,
        None,
    )


def test_spreadsheets_keep_ids_as_text(tmp_path):
    risky = ["=1+1", "+1", "-1", "@a", "\t=1", "007", "1e5", "1-2", "MAR1", "true", "#N/A"]
    plain = ["0", "12", "#3", "née", 'a,"b"\n=1']
    index = np.arange(len(risky + plain))
    sorting = build_sorting(
        0 * index, 10 * index, index, unit_ids=risky + plain, sampling_frequency=1e3, num_segments=1
    )
    write_spikes_csv(sorting, tmp_path / "spikes.csv")
    with (tmp_path / "spikes.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["unit_id"] for row in rows] == [f"'{text}" for text in risky] + plain
    assert [float(row["time_s"]) for row in rows] == pytest.approx(index / 100)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "upgrade xbar-sort"),
        ({"format_version": "1"}, "write format_version = 1"),
        ({"unit_ids": [1, 2]}, "unit_index is out of range"),
        ({"unit_ids": [1, 2, 1]}, "not distinct"),
        ({"num_segments": 1}, "segment_index is out of range"),
        ({"num_spikes": 9}, "4 spikes, not 9"),
    ],
)
def test_a_description_that_does_not_fit(folder, changes, message):
    edit(folder, **changes)
    with pytest.raises(InputError, match=message):
        load_result(folder)


@pytest.mark.parametrize("name", ["result.json", "spikes.npz", "templates.npz", "chip.toml"])
def test_a_truncated_or_missing_file_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:100])
    with pytest.raises(InputError, match=name):
        load_result(folder)
    (folder / name).unlink()
    with pytest.raises(InputError, match=name):
        load_result(folder)


def test_the_chip_survives_new_line_ends_but_not_an_edit(result, folder):
    card = folder / "chip.toml"
    card.write_bytes(card.read_bytes().replace(b"\n", b"\r\n"))
    assert load_result(folder).chip == result.chip
    card.write_bytes(card.read_bytes().replace(b"bits = 3", b"bits = 4"))
    with pytest.raises(InputError, match="has changed"):
        load_result(folder)


def test_pickled_spikes_are_not_run(folder, tripwire):
    np.savez(folder / "spikes.npz", segment_index=np.array([tripwire]))
    with pytest.raises(InputError, match=r"spikes\.npz"):
        load_result(folder)
