import numpy as np
import pytest

from xbar_sort.chip.cards import load_chip
from xbar_sort.cost.paper_accounting import PUBLISHED, paper_accounting, paper_table
from xbar_sort.errors import InputError


def test_the_row_follows_from_the_card():
    chip = load_chip("shi2022", {"cell.lrs_spread": 0, "cell.hrs_spread": 0})
    levels, snippets = np.zeros((2, 1, 30))
    # Two on cells under three set bits, and one under the eight of −1.
    levels[0, :2], snippets[0, :2] = (5 / 15, -8 / 15), (7 / 127, -1 / 127)
    row = paper_accounting(chip, levels, snippets)
    assert row.power_w == pytest.approx(0.25**2 * 3.162e-3 * (2 * 3 + 8) / 8, rel=1e-4)
    assert row.area_mm2 == pytest.approx(30 * 8 * 0.002**2)
    assert row.latency_s == pytest.approx(59 * 8 * 10e-9)
    assert row.energy_j / row.power_w == pytest.approx(row.latency_s)
    assert row.num_cores == PUBLISHED["crossbar"].num_cores
    assert "modelled" in paper_table(row) and "microcontroller" in paper_table(row)

    other = load_chip(chip, {"core.rows": 128, "inputs.bits": 4, "weights.bits": 2})
    changed = paper_accounting(other, levels, snippets)
    assert (changed.num_cores, changed.latency_s, changed.area_mm2) == pytest.approx(
        (24, row.latency_s / 2, row.area_mm2 / 2)
    )


@pytest.mark.parametrize(
    ("levels", "snippets"),
    [(np.ones(30), np.ones(30)), (np.ones((1, 30)), np.full((1, 30), 80.0)), (np.ones((1, 300)),) * 2],
)
def test_unusable_templates_are_refused(levels, snippets):
    with pytest.raises(InputError):
        paper_accounting(load_chip("shi2022"), levels, snippets)
