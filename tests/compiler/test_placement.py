import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from xbar_sort import InputError, load_chip
from xbar_sort.chip.cards import parse_overrides
from xbar_sort.compiler.blocks import by_core
from xbar_sort.compiler.placement import count_cores, place
from xbar_sort.compiler.program import compile_filters
from xbar_sort.emulator.fast import Emulator, Ranges, program_cores

IDEAL = load_chip("ideal")


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = [draw(st.integers(1, most)) for most in (7, 5, 9)]
    needed = rng.random(shape) < draw(st.sampled_from([0.1, 0.6, 1.0]))
    needed &= rng.random((*shape[:2], 1)) < draw(st.sampled_from([0.4, 1.0]))
    needed.flat[rng.integers(needed.size)] = True
    rows, columns = draw(st.integers(1, 12)), draw(st.integers(6, 24))
    keys = {
        "core": {"rows": rows, "columns": columns},
        "weights": {
            "bits": 2,
            "bits_per_cell": draw(st.sampled_from([None, 1])),
            "encoding": draw(st.sampled_from(["differential", "offset"])),
        },
        "mapping": {
            "scheme": draw(st.sampled_from(["packed", "core-per-channel", "time-multiplexed"])),
            "bad_cells": rng.integers([4, rows, columns], size=(draw(st.sampled_from([0, 3, 60])), 3)).tolist(),
        },
    }
    return needed, load_chip(IDEAL, keys), draw(st.sampled_from([None, 3e4, 4e7, 1e9]))


@pytest.mark.slow
@settings(max_examples=200)
@given(cases())
def test_any_placement_holds_each_weight_once_on_good_cells_and_computes_the_same(case):
    needed, chip, rate = case
    blocks = place(needed, chip, rate)
    placed, taken = np.zeros(needed.shape, int), set(chip.mapping.bad_cells)
    for block in blocks:
        np.add.at(placed, (block.filters[:, None], block.channels, block.taps), 1)
        rows, columns = block.site.rows, block.site.columns
        assert (len(rows), len(columns)) == (len(block.taps), chip.weights.columns_for(len(block.filters)))
        assert (np.diff([-1, *rows, chip.core.rows]) > 0).all()
        assert (np.diff([-1, *columns, chip.core.columns]) > 0).all()
        cells = {(block.core, row, column) for row in rows for column in columns}
        assert not cells & taken
        taken |= cells
        assert chip.mapping.scheme == "packed" or len(set(block.channels)) == 1
    assert (placed[needed] == 1).all()
    assert placed.max() == 1
    for indices in by_core(blocks).values():
        if len(indices) > 1 and chip.mapping.scheme != "time-multiplexed":
            assert chip.mapping.scheme == "packed"
            assert sum(chip.block_time_s(len(blocks[index].filters)) for index in indices) <= 1 / rate

    rng = np.random.default_rng(0)
    filters = torch.from_numpy(needed * rng.integers(-3, 4, needed.shape) / 3)
    samples = torch.from_numpy(rng.normal(size=(1, 1, needed.shape[1], 12)))
    program = compile_filters(filters, blocks, chip, full_scale=1)
    scores, _ = Emulator(program, program_cores(program, 0)).run(samples, Ranges(torch.tensor(1.0), []), None)
    assert_close(scores[0], torch.conv1d(samples[0], filters))


def probe(num_filters, num_channels, width, num_taps):
    first = np.linspace(0, num_channels - width, num_filters).round()[:, None]
    near = (np.arange(num_channels) >= first) & (np.arange(num_channels) < first + width)
    return np.broadcast_to(near[:, :, None], (num_filters, num_channels, num_taps))


def test_packing_halves_the_cores_of_a_wide_probe():
    needed, chip = probe(300, 384, 32, 90), load_chip("default")
    assert count_cores(place(needed, load_chip(chip, {"mapping.scheme": "core-per-channel"}), 3e4)) == 384
    assert count_cores(place(needed, chip, 3e4)) < 40


def test_unrelated_filters_do_not_share_a_read():
    assert [block.filters.tolist() for block in place(probe(2, 4, 2, 3), IDEAL)] == [[0], [1]]


def test_a_budget_makes_blocks_share_cores_that_would_not_keep_up():
    needed = probe(4, 8, 2, 3)
    assert count_cores(place(needed, IDEAL, 1e9)) == 4
    assert count_cores(place(needed, load_chip(IDEAL, {"mapping.max_cores": 2}), 1e9)) == 1


@pytest.mark.parametrize(
    ("keys", "need", "offered"),
    [
        ({}, 32, {"mapping.scheme", "mapping.max_cores"}),
        (
            {"mapping.scheme": "packed", "mapping.max_cores": 3},
            6,
            {"core.rows", "core.columns", "mapping.window_ms", "mapping.max_cores"},
        ),
    ],
)
def test_the_budget_error_names_the_need_and_only_settings_that_fit(keys, need, offered):
    chip = load_chip("shi2022", {"mapping.max_cores": 8, **keys})
    with pytest.raises(InputError, match=f"need {need} cores") as caught:
        place(probe(12, 32, 32, 90), chip, 3e4)
    fixes = parse_overrides(re.findall(r"with (\S+=\S+)", str(caught.value)))
    assert set(fixes) == offered
    for key, value in fixes.items():
        other = load_chip(chip, {key: value})
        needed = probe(12, 32, 32, round(30 * other.mapping.window_ms))
        assert count_cores(place(needed, other, 3e4)) <= other.mapping.max_cores


def test_nothing_to_place_is_refused():
    with pytest.raises(InputError, match="no weights"):
        place(np.zeros((2, 2, 2), bool), IDEAL)


@pytest.mark.parametrize(
    ("scaling", "scales"), [("column", [[1, 3], [2, 4]]), ("filter", [[2, 4]] * 2), ("global", [[4, 4]] * 2)]
)
def test_scaling_picks_the_weight_that_takes_the_top_level(scaling, scales):
    chip, filters = (
        load_chip(IDEAL, {"core.rows": 1, "weights.scaling": scaling}),
        torch.tensor([[[1.0, -2]], [[3, 4]]]),
    )
    program = compile_filters(filters, place(np.ones((2, 1, 2), bool), chip), chip)
    assert [scale.tolist() for scale in program.scales] == scales


def test_weights_beyond_a_given_full_scale_take_the_top_level():
    chip, filters = load_chip("shi2022"), torch.tensor([[[1.1, -3.0, 0.4]]])
    program = compile_filters(filters, place(np.ones((1, 1, 3), bool), chip), chip, full_scale=1)
    assert program.levels[0].flatten().tolist() == pytest.approx([1, -1, 0.4])
