"""Switching cells against the published curves, and the routine that characterises volatile ones."""

import numpy as np
import pytest

from xbar_sort.sensors.volatility import STEP_V, characterise
from xbar_sort.switching.cells import Cells, nominal_cell
from xbar_sort.switching.descriptions import load_sensor
from xbar_sort.switching.power import paper_power_w

PULSES = np.arange(1, 201)


def cell(kind, card=None, **changes):
    return load_sensor(kind, card, {f"cell.{key.replace('__', '.')}": value for key, value in changes.items()}).cell


@pytest.mark.parametrize(
    ("volts", "start_ohm", "curve", "rmse"),
    [
        (-1.2, 3705, 4780 * np.exp(1.878e-4 * PULSES) - 1075 * np.exp(-0.104 * PULSES), 56.77),
        (0.8, 4277, 1301 * np.exp(-0.1027 * PULSES) + 2976 * np.exp(-7.829e-4 * PULSES), 47.8),
    ],
)
def test_pulses_follow_the_published_curves(volts, start_ohm, curve, rmse):
    response = nominal_cell(cell("integrating", "pulse-fit", rest_ohm=start_ohm)).pulse(np.full(200, volts))[0, 0]
    assert np.abs(response - curve).max() < rmse / 100


@pytest.mark.parametrize(("card", "negative", "positive"), [("pulse-fit", -0.9, 0.6), ("integrating", -1.65, 1.45)])
def test_nothing_changes_below_a_cards_own_thresholds(card, negative, positive):
    described = cell("integrating", card)
    for volts, way in ((negative, 1), (positive, -1)):
        assert (nominal_cell(described).pulse(np.full(500, 0.999 * volts)) == described.rest_ohm).all()
        assert way * (nominal_cell(described).pulse(np.array([1.01 * volts])).item() - described.rest_ohm) > 0


def test_the_cell_integrates_the_voltage_beyond_its_threshold_and_saturates():
    described = cell("integrating")
    one, three = (nominal_cell(described).pulse(volts)[0, 0, -1] for volts in (np.array([-2.55]), np.full(3, -1.95)))
    assert one == pytest.approx(three, rel=1e-6)
    assert one == pytest.approx(15000 - 12000 * np.exp(-3 * 0.0093), rel=1e-6)
    assert nominal_cell(described).pulse(np.full(2000, -4.0))[0, 0, -1] == pytest.approx(15000)


def test_a_shorter_pulse_needs_more_voltage():
    described, volts = cell("integrating"), np.array([-2.0])
    assert nominal_cell(described, 1e-6).pulse(volts).item() == described.rest_ohm
    assert nominal_cell(described, 1e-6).pulse(volts - 0.4) == pytest.approx(nominal_cell(described).pulse(volts))


def test_devices_vary_as_the_card_says():
    cells = Cells(cell("integrating"), (100, 40), np.random.default_rng(0))
    assert np.log(cells.thresholds_v[..., 0] / 1.65).std() == pytest.approx(0.28, rel=0.05)
    assert (cells.pulse(np.array([-1.65]))[..., 0] > 3000 * cells.scales).mean() == pytest.approx(0.5, abs=0.03)


def test_a_volatile_cell_relaxes_and_dissipates_as_worked_out_by_hand():
    cells, samples = nominal_cell(cell("volatile")), np.zeros((1001, 1))
    samples[0] = -2.25
    played = cells.play(samples, np.ones((1, 1)), np.zeros((1, 1)), np.array([1, 1001]), 1e-4)
    fall = 700e3 * (1 - np.exp(-0.24))
    np.testing.assert_allclose(played.after_ohm[0, 0], [1.3e6 - fall, 1.3e6 - fall / np.e], rtol=1e-6)
    assert played.energy_j.sum() == pytest.approx(2.25**2 / 1.3e6 * 1e-6, rel=1e-6, abs=0)


@pytest.mark.parametrize(("threshold_v", "relaxation_s"), [(0.6, 0.005), (1.8, 0.1), (1.79, 1.0), (2.5, 5.0)])
def test_the_routine_recovers_threshold_and_relaxation(threshold_v, relaxation_s):
    described = cell("volatile", negative__threshold_v=threshold_v, relaxation_s=relaxation_s)
    found = characterise(nominal_cell(described))
    assert abs(found.threshold_v[0] + threshold_v) <= STEP_V
    assert found.relaxation_s[0] == pytest.approx(relaxation_s, rel=0.1)


def test_the_routine_takes_many_different_cells_at_once():
    cells = Cells(cell("volatile"), (4, 5), np.random.default_rng(0))
    found = characterise(cells)
    np.testing.assert_allclose(-found.threshold_v, cells.thresholds_v[..., 0].ravel(), atol=STEP_V)
    np.testing.assert_allclose(found.relaxation_s, cells.relaxation_s.ravel(), rtol=0.1)
    assert np.nanmedian(found.settled_s[:, -1]) > 2 * np.nanmedian(found.settled_s[:, 0])
    assert np.abs(found.lasting[:, found.volts > -3.1]).max() < 0.005 < np.abs(found.lasting[:, -1]).min()


def test_a_cell_that_never_switches_has_no_threshold():
    found = characterise(nominal_cell(cell("volatile", negative__threshold_v=6)))
    assert np.isnan([found.threshold_v, found.relaxation_s]).all()


def test_the_papers_powers_follow_from_the_cards():
    assert paper_power_w(load_sensor("integrating")) == pytest.approx((250e-6 + 11.5e-9) / 0.082, rel=1e-3)
    assert paper_power_w(load_sensor("volatile")) == pytest.approx((9e-9 + 0.2e-12) / 0.082, rel=1e-3)
    assert paper_power_w(load_sensor("volatile", None, {"drive.pulse_s": 100e-9})) == pytest.approx(11e-9, rel=0.01)
