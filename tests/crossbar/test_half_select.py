from statistics import NormalDist

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

from xbar_sort.crossbar.core import Core
from xbar_sort.crossbar.half_select import disturb
from xbar_sort.devices.cell import Cell
from xbar_sort.devices.model import Draws
from xbar_sort.devices.state import switching_voltages
from xbar_sort.errors import InputError

OFF, ON = 1e-6, 1e-4
VOLTAGES = {
    "set_voltage_v": 1.75,
    "set_voltage_std_v": 0.5,
    "reset_voltage_v": 0.6,
    "reset_voltage_std_v": 0.2,
}
CELL = Cell(g_off_siemens=OFF, g_on_siemens=ON, **VOLTAGES)
HALF = Core(write_scheme="half-voltage")


def draws(seed=0):
    return Draws(torch.Generator().manual_seed(seed), torch.Generator().manual_seed(seed + 1))


def pulse_by_pulse(alone, written, stuck, set_v, reset_v, cell, core):
    state = np.where(written & ~stuck, OFF, alone)
    is_on = np.zeros_like(written)

    def seen_v(row, column, vdd):
        rows, columns = np.zeros((state.shape[0], 1)), np.zeros(state.shape[1])
        rows[row], columns[column] = vdd / 2, -vdd / 2
        return np.where(stuck, 0, rows - columns)

    for row, column in np.argwhere(written):
        switched = seen_v(row, column, core.write_set_voltage_v) > set_v
        state[switched & ~is_on if cell.kind == "binary" else switched] = ON
        is_on |= switched
        if switched[row, column]:
            state[row, column] = alone[row, column]
    for row, column in np.argwhere(is_on & ~written) if core.erase_disturbed else ():
        switched = is_on & (seen_v(row, column, core.write_reset_voltage_v) > reset_v)
        state[switched] = np.where(written, OFF, alone)[switched]
    return state


@settings(max_examples=100)
@given(st.integers(0, 2**31), st.sampled_from(["binary", "multilevel"]), st.booleans())
def test_equals_the_pulse_by_pulse_write(seed, kind, erase):
    rng = np.random.default_rng(seed)
    shape = (2, *rng.integers(1, 9, 2))
    written, stuck = rng.random(shape) < rng.random(), rng.random(shape) < 0.1
    target = torch.from_numpy(np.where(written, ON if kind == "binary" else ON / 2, OFF))
    alone = target * torch.from_numpy(rng.uniform(0.8, 0.9, shape))
    cell = CELL.model_copy(update={"kind": kind})
    pulses = {"write_set_voltage_v": rng.uniform(1.5, 4.5), "write_reset_voltage_v": rng.uniform(0.4, 2)}
    core = HALF.model_copy(update={"erase_disturbed": erase, **pulses})
    result = disturb(alone, target, cell, core, draws(seed), torch.from_numpy(stuck))
    set_v, reset_v = (volts.numpy() for volts in switching_voltages(alone, cell, draws(seed)))
    for chip, arrays in enumerate(zip(alone.numpy(), written, stuck, set_v, reset_v, strict=True)):
        np.testing.assert_allclose(result[chip], pulse_by_pulse(*arrays, cell, core), rtol=1e-12)


def test_share_of_disturbed_cells_has_its_closed_form():
    written = torch.rand(4000, 4, 6, generator=torch.Generator().manual_seed(9)) < 0.1
    target = torch.where(written, ON / 2, OFF)
    changed = disturb(target, target, CELL, HALF, draws()) != target
    # An off cell is disturbed if it is weak and one of the 3 + 5 others on its lines is written.
    expected = NormalDist(1.75, 0.5).cdf(2) * (1 - 0.9**8)
    assert changed[~written].double().mean().item() == pytest.approx(expected, abs=0.01)


def test_only_earlier_writes_are_disturbed_and_lose_their_gradient():
    cell = CELL.model_copy(update={"set_voltage_std_v": 0.0})
    target = torch.full((1, 3), ON / 2, dtype=torch.float64, requires_grad=True)
    result = disturb(target, target, cell, HALF, draws())
    assert result.tolist() == [[ON, ON, ON / 2]]
    result.sum().backward()
    assert target.grad.tolist() == [[0, 0, 1]]


def test_disturbed_cells_have_the_spread_of_the_on_state():
    cell = CELL.model_copy(update={"kind": "binary", "lrs_spread": 0.3, "set_voltage_std_v": 0.0})
    target = torch.where(torch.eye(100, dtype=torch.bool), ON, OFF)
    logs = (disturb(target, target, cell, HALF, draws())[target < ON] / ON).log()
    assert (logs.mean().item(), logs.std().item()) == pytest.approx((0, 0.3), abs=0.01)


def test_switching_voltages_are_needed_only_for_half_voltage_writes():
    target = torch.full((2, 2), 1e-5)
    assert disturb(target, target, Cell(), Core(), draws()) is target
    with pytest.raises(InputError, match="set_voltage_v"):
        disturb(target, target, Cell(), HALF, draws())
    with pytest.raises(InputError, match="one shape"):
        disturb(target, target[0], CELL, HALF, draws())


def test_tensors_stay_on_their_device():
    core, generators = HALF.model_copy(update={"erase_disturbed": True}), draws()
    with FakeTensorMode():
        target = torch.ones(2, 3, 4, device="cuda")
        result = disturb(target, target, CELL, core, generators, target > 2)
    assert (result.device.type, result.shape) == ("cuda", target.shape)
