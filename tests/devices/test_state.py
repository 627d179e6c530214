import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch._subclasses.fake_tensor import FakeTensorMode

from xbar_sort.chip.cards import load_chip
from xbar_sort.devices.cell import Cell
from xbar_sort.devices.model import Draws, Programming
from xbar_sort.devices.scatter import heavy_tailed
from xbar_sort.devices.state import age_cells, read_deviation, switching_voltages, write_cells
from xbar_sort.errors import InputError

US = 1e-6
SHAPE = {"skew": [0.5, -0.3], "tail": [0.6, 0.3]}
WRITE_ERROR = {"states_siemens": [0, 40 * US], "mean_siemens": [0, -US], "std_siemens": [US / 4, US]}
DRIFT = {
    "states_siemens": [0, 40 * US],
    "times_s": [10],
    "mean_siemens": [[US, -4 * US]],
    "std_siemens": [[US, 2 * US]],
} | {name: [row] for name, row in SHAPE.items()}
SMOOTH = {
    "g_off_siemens": US,
    "device_spread": 0.05,
    "cycle_spread": 0.05,
    "write_noise_siemens": 0.3 * US,
    "write_error": WRITE_ERROR | SHAPE,
    "drift": DRIFT,
}
EVERYTHING = Cell(**SMOOTH, stuck_on=0.02, stuck_off=0.02, read_noise=0.01, read_noise_siemens=0.1 * US)
AIMED = Programming(age_s=10, compensate_drift="target")


def draws(chip=0, cycle=1):
    return Draws(torch.Generator().manual_seed(chip), torch.Generator().manual_seed(cycle))


def cells(siemens, count=40_000):
    return torch.full((count,), siemens, dtype=torch.float64)


def programmed(target, cell, programming=None, seeds=(0, 1)):
    programming, generators = programming or Programming(), draws(*seeds)
    return age_cells(write_cells(target, cell, programming, generators), cell, programming, generators)


def test_cells_are_exact_by_default_and_off_cells_take_no_pulse():
    target = torch.tensor([1, 7.3, 40]) * US
    cell = Cell(g_off_siemens=US)
    assert torch.equal(programmed(target, cell, Programming(age_s=1e6)), target)
    assert write_cells(target, cell, Programming(), draws()).pulses.tolist() == [0, 1, 1]


def test_targets_are_held_to_what_a_cell_can_be():
    target = torch.tensor([0, 15, 25, 50]) * US
    assert (programmed(target, Cell(g_off_siemens=US)) / US).tolist() == pytest.approx([1, 15, 25, 40])
    binary = Cell(kind="binary", g_off_siemens=US)
    assert (programmed(target, binary) / US).tolist() == pytest.approx([1, 1, 40, 40])


@pytest.mark.parametrize(("skew", "tail"), [(0.0, 0.5), (0.7, 1.0), (-0.4, 0.2)])
def test_the_error_shape_is_scipys_johnson_su(skew, tail):
    normal = torch.linspace(-4, 4, 17, dtype=torch.float64)
    reference = stats.johnsonsu(-math.atanh(skew) / tail, 1 / tail)
    expected = (reference.ppf(stats.norm.cdf(normal)) - reference.mean()) / reference.std()
    ours = heavy_tailed(normal, torch.tensor(skew).double(), torch.tensor(tail).double())
    np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_no_tail_is_gaussian_in_float32():
    normal = torch.linspace(-4, 4, 17)
    np.testing.assert_allclose(heavy_tailed(normal, torch.tensor(0.0), torch.tensor(0.0)), normal, atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"write_noise_siemens": 2 * US}, stats.norm(20, 2)),
        ({"write_error": WRITE_ERROR}, stats.norm(19.5, 0.625)),
        ({"device_spread": 0.3}, stats.lognorm(0.3, scale=20 * math.exp(-0.045))),
        ({"cycle_spread": 0.3}, stats.lognorm(0.3, scale=20 * math.exp(-0.045))),
    ],
)
def test_each_programming_error_has_its_distribution(keys, expected):
    assert stats.kstest(programmed(cells(20 * US), Cell(**keys)) / US, expected.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("key", "owner"), [("device_spread", 0), ("stuck_on", 0), ("cycle_spread", 1)])
def test_only_the_chips_draws_last_for_life(key, owner):
    target, cell = cells(20 * US, 200), Cell(**{key: 0.2})
    first = programmed(target, cell)
    changed = [not torch.equal(programmed(target, cell, seeds=seeds), first) for seeds in ((5, 1), (0, 5))]
    assert changed == [owner == 0, owner == 1]


def test_one_effect_leaves_the_draws_of_another_alone():
    target = cells(20 * US, 200)
    noise = programmed(target, Cell(write_noise_siemens=US)) - target
    spread = programmed(target, Cell(cycle_spread=0.1))
    torch.testing.assert_close(
        programmed(target, Cell(write_noise_siemens=US, cycle_spread=0.1)), spread + noise, rtol=1e-12, atol=0
    )
    states = []
    for siemens, cell, tolerance in ((0.0, Cell(), None), (9 * US, EVERYTHING, US / 2)):
        generators, programming = draws(), Programming(age_s=10, verify_tolerance_siemens=tolerance)
        age_cells(write_cells(cells(siemens, 200), cell, programming, generators), cell, programming, generators)
        states.append(torch.cat([generators.chip.get_state(), generators.cycle.get_state()]))
    assert torch.equal(*states)


def test_stuck_cells_come_at_their_rates_and_do_not_drift():
    cell = Cell(g_off_siemens=US, stuck_on=0.1, stuck_off=0.2, drift=DRIFT)
    aged = programmed(cells(20 * US), cell, Programming(age_s=10))
    assert (aged == cell.g_on_siemens).double().mean() == pytest.approx(0.1, abs=0.006)
    assert (aged == US).double().mean() == pytest.approx(0.2, abs=0.008)


def test_drift_follows_the_table_and_refresh_bounds_the_age():
    aged = programmed(cells(20 * US), Cell(drift=DRIFT), Programming(age_s=1e9, refresh_s=10)) / US
    assert aged.mean() == pytest.approx(18.5, abs=0.03)
    assert aged.std() == pytest.approx(1.5, rel=0.03)


def test_aiming_off_lands_the_mean_on_the_target_where_it_can():
    target = torch.tensor([1, 3, 20, 35, 40], dtype=torch.float64)[:, None].expand(5, 40_000) * US
    cell = Cell(g_off_siemens=US, drift=DRIFT)
    means = programmed(target, cell, AIMED).mean(1) / US
    assert means[1:].tolist() == pytest.approx([3, 20, 35, 36], abs=0.04)
    assert torch.equal(programmed(target, cell, AIMED)[0], programmed(target, cell, Programming(age_s=10))[0])


def test_verify_of_a_cell_that_cannot_be_steered_is_geometric():
    cell = Cell(kind="binary", write_noise_siemens=2 * US)
    written = write_cells(cells(40 * US), cell, Programming(verify_tolerance_siemens=US, max_pulses=4), draws())
    hit = math.erf(0.5 / math.sqrt(2))
    assert written.failed.double().mean() == pytest.approx((1 - hit) ** 4, abs=0.007)
    assert written.pulses.double().mean() == pytest.approx((1 - (1 - hit) ** 4) / hit, rel=0.015)
    accepted = written.conductance[~written.failed] / US
    assert stats.kstest(accepted, stats.truncnorm(-0.5, 0.5, 40, 2).cdf).pvalue > 1e-3


def test_verify_learns_a_devices_offset_but_cannot_move_a_stuck_cell():
    cell = Cell(device_spread=0.15, write_noise_siemens=0.3 * US, stuck_off=0.05)
    programming = Programming(verify_tolerance_siemens=US / 2, max_pulses=200)
    written = write_cells(cells(20 * US, 2000), cell, programming, draws())
    assert written.stuck.any()
    assert torch.equal(written.failed, written.stuck)
    assert (written.pulses[written.stuck] == 200).all()
    assert ((written.conductance[~written.stuck] - 20 * US).abs() <= US / 2).all()


def test_verify_is_fooled_by_read_noise():
    cell = Cell(write_noise_siemens=2 * US, read_noise_siemens=US)
    written = write_cells(cells(20 * US, 2000), cell, Programming(verify_tolerance_siemens=US / 10), draws())
    assert written.conductance[~written.failed].std() > 0.8 * US


def test_read_noises_add_in_quadrature():
    cell = Cell(read_noise=0.1, read_noise_siemens=4 * US)
    assert (read_deviation(torch.tensor([0, 30 * US]), cell) / US).tolist() == pytest.approx([4, 5])


def test_cuox_cells_span_the_published_ranges():
    cell, three_sigma = load_chip("shi2022").cell, stats.norm.cdf([-3, 3])
    for siemens, ohms in ((cell.g_on_siemens, [1e2, 1e3]), (cell.g_off_siemens, [1e8, 1e11])):
        decades = np.log10(1 / programmed(cells(siemens, 200_000), cell).numpy())
        assert np.quantile(decades, three_sigma) == pytest.approx(np.log10(ohms), abs=0.04)
    set_v, reset_v = switching_voltages(cells(0.0, 200_000), cell, draws())
    assert np.quantile(set_v, three_sigma) == pytest.approx([1, 2.5], abs=0.02)
    assert np.quantile(reset_v, three_sigma) == pytest.approx([0.2, 1], abs=0.02)
    with pytest.raises(InputError, match="set_voltage_v"):
        switching_voltages(set_v, Cell(), draws())


@pytest.mark.parametrize("programming", [Programming(age_s=10), AIMED])
def test_gradcheck(programming):
    target = torch.linspace(5.1, 33.3, 9, dtype=torch.float64, requires_grad=True)

    def deviations_and_states(microsiemens):
        aged = programmed(microsiemens * US, EVERYTHING, programming)
        return aged / US, read_deviation(aged, EVERYTHING) / US

    assert torch.autograd.gradcheck(deviations_and_states, target)


def test_gradients_pass_straight_through_verify_except_to_stuck_cells():
    target = cells(20 * US, 500).requires_grad_()
    written = write_cells(target, EVERYTHING, Programming(verify_tolerance_siemens=US), draws())
    written.conductance.sum().backward()
    assert torch.equal(target.grad, (~written.stuck).double())


@given(
    st.lists(st.integers(0, 4), max_size=3),
    st.sampled_from([None, US]),
    st.floats(0, 60),
    st.integers(0, 1000),
)
def test_any_shape_and_precision_gives_one_finite_chip(shape, tolerance, microsiemens, seed):
    programming = Programming(age_s=10, compensate_drift="both", verify_tolerance_siemens=tolerance)
    results = []
    for dtype in (torch.float32, torch.float64):
        target = torch.full(shape, microsiemens * US, dtype=dtype, requires_grad=True)
        aged = programmed(target, EVERYTHING, programming, (seed, seed + 1))
        aged.sum().backward()
        assert (aged.shape, aged.dtype) == (target.shape, dtype)
        assert (aged >= 0).all() and target.grad.isfinite().all()
        results.append(aged.detach().double())
    torch.testing.assert_close(*results, rtol=0, atol=1e-3 * US)


def test_cells_stay_on_a_fake_gpu():
    cuox, generators = load_chip("shi2022").cell, draws()
    with FakeTensorMode():
        target = torch.empty(2, 3, 4, device="cuda")
        written = write_cells(target, EVERYTHING, AIMED, generators)
        results = [
            read_deviation(age_cells(written, EVERYTHING, AIMED, generators), EVERYTHING),
            written.pulses,
            write_cells(target, cuox, Programming(), generators).conductance,
            *switching_voltages(target, cuox, generators),
        ]
    assert {result.device.type for result in results} == {"cuda"}
