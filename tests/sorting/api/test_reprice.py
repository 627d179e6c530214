"""A result at other prices is what a new sort on that chip gives."""

import json
from pathlib import Path

import pytest

import xbar_sort as xs
from tests.helpers import small_probe as probe

RECORDING = probe.recording(probe.planted(probe.random_trains()))
PRICES = {
    "circuits.figures": "low",
    "circuits.adc_j": 4e-12,
    "circuits.table_memory": "sram",
    "circuits.clock_hz": 2e7,
    "circuits.decision_lanes": 3,
    "circuits.time_bits": 24,
}


@pytest.fixture(scope="module")
def result():
    return xs.sort(RECORDING, probe.templates())


@pytest.mark.parametrize(
    ("card", "options"),
    [
        ("default", {"band_pass": "on", "track_drift_s": 1}),
        (xs.load_chip("implant", {"gate.detector": "volatile", "programming.refresh_s": 60}), {}),
        ("shi2022", {"rule": "paper"}),
    ],
    ids=["tracked", "gated", "paper"],
)
def test_it_equals_a_new_sort_also_after_saving(card, options, tmp_path):
    first, second = (
        xs.sort(RECORDING, probe.templates(), xs.load_chip(card, keys), **options) for keys in ({}, PRICES)
    )
    first.save(tmp_path / "first")
    for stored in (first, xs.load_result(tmp_path / "first")):
        repriced = stored.reprice(PRICES)
        assert (repriced.cost, repriced.chip) == (second.cost, second.chip) and stored.cost == first.cost != second.cost
        assert probe.spikes(repriced) == probe.spikes(second)


def test_the_warning_of_a_slow_chip_follows_its_clock(result):
    slow = result.reprice({"circuits.clock_hz": 1e4})
    assert not slow.cost.keeps_up and "could follow only" in slow.warnings[-1]
    assert slow.reprice({"circuits.clock_hz": 1e8}).warnings == result.warnings


@pytest.mark.parametrize(
    "keys", [{"adc.bits": 4}, {"circuits": {"table_bits": 4}}, {"circuits.score_bits": 4}, {"cell.drift": None}]
)
def test_keys_that_change_the_emulation_are_refused(result, keys):
    with pytest.raises(xs.InputError, match="sort again"):
        result.reprice(keys)


def test_a_result_with_no_counts_is_refused():
    with pytest.raises(xs.InputError, match="no activity counts"):
        xs.load_result(Path(__file__).parents[2] / "released" / "ff292fc" / "result").reprice(PRICES)


def test_lost_or_damaged_counts_are_named(result, tmp_path):
    result.save(tmp_path / "result")
    path = tmp_path / "result" / "activity.json"
    (workload,) = json.loads(path.read_text())
    workload["activity"]["num_frames"] //= 2
    path.write_text(json.dumps([workload]))
    with pytest.raises(xs.InputError, match=r"activity\.json"):
        xs.load_result(tmp_path / "result")
    path.unlink()
    with pytest.raises(xs.InputError, match=r"activity\.json"):
        xs.load_result(tmp_path / "result")
