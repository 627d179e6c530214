import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xbar_sort as xs
from tests.helpers import small_probe as probe

TRAINS = probe.random_trains()
COMPILE = ["compile", "units.zarr", "--out", "program", "--set", "core.rows=64", "--set", "core.columns=16"]
COMPILE += ["--set", "mapping.kept_energy=1"]


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    probe.templates().to_zarr("units.zarr")


def test_the_folder_sorts_and_its_maps_hold_the_templates(command):
    Path("bad.csv").write_bytes(b"\xef\xbb\xbfRow;Core;Column\r\n63;0;0\r\n")
    code, out, _ = command(*COMPILE, "--bad-cells", "bad.csv", "--spike-rate-hz", 40)
    assert code == 0 and "The chip keeps up with 10000 Hz" in out
    result = xs.sort(probe.recording(probe.planted(TRAINS)), program="program")
    assert sum(probe.mistakes(probe.spikes(result), probe.pairs(TRAINS))) < 8
    estimate = json.loads(Path("program/estimate.json").read_text())
    assert estimate["format_version"] == 1
    assert estimate["cost"]["power_w"] == pytest.approx(result.cost.power_w, rel=0.2)
    assert Path("program/floor_plan.png").read_bytes().startswith(b"\x89PNG")
    assert "rcell" in Path("program/core_000_block_0.cir").read_text()

    # From the tables alone: in white noise a filter is its template.
    cells = pd.read_csv("program/rows.csv").merge(pd.read_csv("program/columns.csv"), on=["core", "block"])
    assert not cells.query("core == 0 and row == 63 and column == 0").size
    maps = {core: pd.read_csv(f"program/cores/core_{core:03}_target_uS.csv", index_col=0) for core in set(cells.core)}
    filters = np.zeros_like(probe.WAVEFORMS)
    for cell in cells.itertuples():
        siemens = maps[cell.core].loc[cell.row, str(cell.column)]
        filters[cell.unit_id, probe.BEFORE + cell.samples_from_peak, cell.channel_id] += (
            cell.sign * cell.top_weight * siemens
        )
    for ours, given in zip(filters, probe.WAVEFORMS, strict=True):
        assert np.corrcoef(ours.ravel(), given.ravel())[0, 1] > 0.98


def test_a_slow_chip_is_told_with_its_remedy(command):
    code, out, _ = command(*COMPILE, "--set", "inputs.read_time_s=1e-3")
    assert code == 0 and "DOES NOT keep up" in out and "lower inputs.read_time_s" in out


def test_the_papers_table_stands_beside_ours(command):
    code, out, _ = command(*COMPILE[:4], "--chip", "shi2022", "--rule", "paper", "--paper-accounting")
    assert code == 0 and "this chip, modelled" in out and "FPGA, published" in out


def test_the_setting_that_a_full_budget_names_fits(command):
    code, _, err = command(*COMPILE, "--set", "mapping.max_cores=1")
    assert code == 1 and "need 2 cores" in err
    setting = err.partition("they fit with ")[2].split()[0]
    assert command(*COMPILE, "--set", "mapping.max_cores=1", "--set", setting)[0] == 0
    assert xs.load_program("program").num_cores == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--spike-rate-hz", "-1"], "from 0 to 1000"),
        (["--netlist-core", "9"], "choose one of 0, 1"),
        (["--fine-tune"], "give the recording too"),
        (["--dtype", "int16"], "give --recording too"),
        (["--bad-cells", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_input_takes_a_line_and_writes_nothing(command, options, message):
    code, _, err = command(*COMPILE, *options)
    assert code == 1 and message in err and err.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["units.zarr"]
