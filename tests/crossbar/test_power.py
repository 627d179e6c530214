import numpy as np
import pytest
import torch

from xbar_sort.crossbar import power
from xbar_sort.crossbar.design import ArrayDesign
from xbar_sort.crossbar.power import read_energy, row_loads
from xbar_sort.crossbar.site import ArrayRegion


def energy(cells, drives, inputs=None, duty_factor=1, **core):
    """Joules at 1 V and 1 s, on a core that ``cells`` fill."""
    cells, drives = torch.tensor(cells, dtype=torch.float64), np.array(drives, float)
    design = ArrayDesign(
        core={"rows": cells.shape[0], "columns": cells.shape[1], **core},
        inputs={"read_voltage_v": 1, "read_time_s": 1, **(inputs or {})},
    )
    site = ArrayRegion(np.arange(cells.shape[0]), np.arange(cells.shape[1]))
    return read_energy(cells, site, design, duty_factor * row_loads(drives, design.inputs)[0], drives)


@pytest.mark.parametrize(
    ("encoding", "duty", "pulses"),
    [
        ("amplitude", [9 / 49, 1 / 49, 0], [1, 1, 0]),
        ("pulse-width", [3 / 7, 1 / 7, 0], [1, 1, 0]),
        ("bit-serial", [2, 4, 0], [2, 4, 0]),
    ],
)
def test_perfect_wires_take_v_squared_g_t(encoding, duty, pulses):
    inputs, drives = {"bits": 4, "encoding": encoding}, np.array([[3 / 7, -1 / 7, 0]])
    loads = row_loads(drives, ArrayDesign(inputs=inputs).inputs)
    np.testing.assert_allclose(loads, [duty, pulses])
    cells = [[1e-3, 2e-3], [5e-3, 0], [1, 1]]
    assert energy(cells, drives, inputs) == pytest.approx((3e-3 * duty[0] + 5e-3 * duty[1], 0))


@pytest.mark.parametrize("ohm", [1.0, 300.0])
def test_one_cell_and_its_two_segments_are_a_divider(ohm):
    current = 1 / (1000 + 3 * ohm)
    found = energy([[1e-3, 0]], [[1]], row_wire_ohm=ohm, column_wire_ohm=2 * ohm)
    assert found == pytest.approx((current**2 * 1000, current**2 * 3 * ohm), rel=1e-3)


def test_pulses_load_a_shared_column_only_while_they_overlap():
    # The far cell has a segment of its own, and both share the last one. A row at rest is grounded.
    far, near, shared = 200.0, 100.0, 100.0
    alone = 1 / (far + near * shared / (near + shared))
    together = 1 / (far * near / (far + near) + shared)
    node = (1 / far - 1 / near) / (1 / far + 1 / near + 1 / shared)
    opposed = (1 - node) / far + (1 + node) / near
    for sign, both in ((1, together), (-1, opposed)):
        inputs = {"bits": 3, "encoding": "pulse-width"}
        found = energy([[0.01, 0], [0.01, 0]], [[1, sign / 3]], inputs, column_wire_ohm=100)
        assert sum(found) == pytest.approx(both / 3 + 2 * alone / 3)


@pytest.mark.parametrize("ohm", [1.0, 10.0, 40.0, 300.0])
def test_whichever_solver_is_chosen_is_near_the_exact_one(ohm, monkeypatch):
    rng = np.random.default_rng(0)
    cells, drives = rng.uniform(0, 40e-6, (40, 16)), rng.uniform(0.2, 1, (5, 40))
    chosen = energy(cells, drives, row_wire_ohm=ohm, column_wire_ohm=ohm)
    monkeypatch.setattr(power, "_LADDER_TOLERANCE", -1)
    exact = energy(cells, drives, row_wire_ohm=ohm, column_wire_ohm=ohm)
    assert chosen == pytest.approx(exact, abs=0.003 * sum(exact))
    assert sum(exact) < 0.995 * sum(energy(cells, drives))


def test_the_duty_sets_the_size_and_the_drives_only_the_correlation():
    cells, drives = np.full((4, 2), 1e-3), [[1, 0.5, -0.5, 0.2]]
    once, often = (energy(cells, drives, duty_factor=n, column_wire_ohm=50) for n in (1, 1000))
    assert often == pytest.approx(1000 * np.array(once))
