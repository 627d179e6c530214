import json

import numpy as np
import pytest

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.sorting.pipeline import program_folder

RECORDING = probe.recording(probe.planted(probe.random_trains()))
SMALL_CORES = {"core.rows": 64, "core.columns": 16}


def compiled(keys=None, card="default", rule="pursuit", recording=RECORDING):
    return xs.compile_templates(probe.templates(), xs.load_chip(card, keys), rule, recording=recording)


@pytest.fixture(scope="module")
def program():
    return compiled(SMALL_CORES | {"gate.threshold": 4})


@pytest.fixture
def folder(program, tmp_path):
    program.save(tmp_path / "program")
    return tmp_path / "program"


@pytest.mark.parametrize(
    "arguments",
    [
        {"keys": SMALL_CORES | {"gate.threshold": 4, "mapping.bad_cells": [[0, 63, 0]]}},
        {"keys": {"weights.encoding": "offset", "weights.bits_per_cell": 2}, "recording": None},
        {"card": "shi2022", "rule": "paper"},
    ],
)
def test_a_loaded_program_sorts_and_costs_the_same(arguments, tmp_path):
    program = compiled(**arguments)
    program.save(tmp_path / "program")
    direct, stored = (xs.sort(RECORDING, program=source, seed=3) for source in (program, tmp_path / "program"))
    assert probe.spikes(stored) == probe.spikes(direct) and len(probe.spikes(direct)) > 200
    assert stored.cost == direct.cost
    assert xs.load_program(tmp_path / "program").cost() == program.cost()


def test_a_card_with_windows_line_ends_is_unchanged(program, folder):
    card = folder / "chip.toml"
    card.write_bytes(b"\xef\xbb\xbf" + card.read_bytes().replace(b"\n", b"\r\n"))
    assert xs.load_program(folder).chip == program.chip


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("chip.toml", b"rows = 64", b"rows = 65", "chip.toml is damaged or was edited"),
        ("program.npz", b"NUMPY", b"NUMPI", "program.npz is damaged or was edited"),
        ("program.json", b"10000.0", b"20000.0", "program.json is damaged or was edited"),
        ("program.json", b'"format_version": 1', b'"format_version": 2', "upgrade xbar-sort"),
        ("program.json", b"{", b"[", "program.json"),
    ],
)
def test_an_edited_folder_is_refused(folder, name, old, new, message):
    (folder / name).write_bytes((folder / name).read_bytes().replace(old, new))
    with pytest.raises(xs.InputError, match=message):
        xs.load_program(folder)


@pytest.mark.parametrize("name", ["program.json", "program.npz", "chip.toml"])
def test_a_missing_file_is_named(folder, name):
    (folder / name).unlink()
    with pytest.raises(xs.InputError, match=name):
        xs.load_program(folder)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("channels", lambda values: values + 6, "channels holds a value out of range"),
        ("levels", lambda values: values * np.nan, "levels holds a value out of range"),
        ("rows", np.zeros_like, "two weights on one cell"),
        ("waveforms", lambda values: values[:, 1:], "waveforms has the wrong shape"),
        ("energies", lambda values: values.astype(object), "pickle"),
    ],
)
def test_arrays_from_another_tool_are_checked(folder, name, change, message):
    arrays = dict(np.load(folder / "program.npz"))
    np.savez(folder / "program.npz", **arrays | {name: change(arrays[name])})
    description = json.loads((folder / "program.json").read_text())
    description["file_sha256"]["program.npz"] = program_folder._file_digest(folder / "program.npz")
    description["sha256"] = program_folder._own_digest(description)
    (folder / "program.json").write_text(json.dumps(description))
    with pytest.raises(xs.InputError, match=message):
        xs.load_program(folder)


@pytest.mark.parametrize(("keys", "tolerance"), [({}, 0.1), ({"gate.threshold": 4}, 0.25)])
def test_the_estimate_is_near_the_run(keys, tolerance):
    program = compiled(keys)
    run = xs.sort(RECORDING, program=program).cost
    guess = program.cost(run.num_spikes / run.duration_s / 3)
    assert guess.dynamic_power_w == pytest.approx(run.dynamic_power_w, rel=tolerance)
    assert guess.area_mm2 == pytest.approx(run.area_mm2, rel=0.05)
    assert program.cost(0).power_w < guess.power_w < program.cost(200).power_w
