"""Copies of a filter's columns: their places, their mean, and what they do to its error."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from xbar_sort import load_chip
from xbar_sort.compiler.grouping import group_weights
from xbar_sort.compiler.placement import count_cores, place_copies
from xbar_sort.compiler.program import compile_filters
from xbar_sort.emulator.fast import Emulator, Ranges, program_cores
from xbar_sort.emulator.reference import run_reference

RATE = 3e4
FILTERS = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (3, 2, 20)))
SAMPLES = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, (2, 220)))


def placed(copies, keys):
    chip = load_chip("ideal", keys)
    groups = group_weights(np.ones(FILTERS.shape, bool), chip)
    return chip, place_copies(groups, [np.array(copies)[group.filters] for group in groups], chip, RATE)


def errors(copies, keys):
    chip, blocks = placed(copies, keys)
    program = compile_filters(FILTERS, blocks, chip)
    scores, _ = Emulator(program, program_cores(program, 0)).run(
        SAMPLES[None, None], Ranges(torch.tensor(1.0), []), None
    )
    return (scores[0, 0] - torch.conv1d(SAMPLES, FILTERS)).std(dim=1).numpy()


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"core.columns": 12},
        {"core.rows": 16, "weights.encoding": "offset"},
        {"core.rows": 40, "core.columns": 16, "mapping.bad_cells": [[c, 0, k] for c in (0, 1, 2) for k in range(9)]},
    ],
)
def test_copies_on_exact_cells_compute_the_same_on_both_paths(keys):
    chip, blocks = placed([5, 1, 3], keys)
    assert max(np.bincount(block.filters).max() for block in blocks) > 1
    program, ranges = compile_filters(FILTERS, blocks, chip), Ranges(torch.tensor(1.0), [None] * len(blocks))
    arrays, samples = program_cores(program, 0), SAMPLES[:, :22]
    exact = torch.conv1d(samples, FILTERS)
    assert_close(Emulator(program, arrays).run(samples[None, None], ranges, None)[0][0, 0], exact)
    np.testing.assert_allclose(run_reference(program, arrays, samples.numpy(), ranges), exact, atol=1e-9)


def test_the_error_of_cells_falls_with_the_root_of_the_copies():
    one, _, sixteen = errors([1, 1, 16], {"cell.g_off_siemens": 10e-6, "cell.write_noise_siemens": 1e-6})
    assert one / sixteen == pytest.approx(4, rel=0.3)


def test_the_error_of_rounding_falls_with_the_copies():
    one, _, eight = errors([1, 1, 8], {"weights.bits": 2})
    assert one / eight == pytest.approx(8, rel=0.3)


def test_copies_give_way_to_the_core_budget():
    _, blocks = placed([8, 1, 2], {"core.columns": 14, "mapping.max_cores": 1})
    assert count_cores(blocks) == 1 and np.bincount(blocks[0].filters).tolist() == [4, 1, 2]
    assert placed([8, 1, 2], {"core.columns": 6, "mapping.max_cores": 1})[1] is None


def test_copies_never_make_a_read_outlast_its_sample():
    chip, blocks = placed([8, 8, 8], {"adc.bits": 8, "adc.per_core": 1, "adc.conversion_time_s": 3e-6})
    assert sum(len(block.filters) for block in blocks) == 24
    assert max(chip.block_time_s(len(block.filters)) for block in blocks) <= 1 / RATE
