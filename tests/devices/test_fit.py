import numpy as np
import pandas as pd
import pytest

from xbar_sort.chip.cards import load_chip
from xbar_sort.devices.fit import Measurements, fit_cell, sample_cells
from xbar_sort.devices.tables import COLUMNS
from xbar_sort.errors import InputError
from xbar_sort.io.tables.measurements import Layout, read_measurements

US = 1e-6


def test_planted_programming_error_and_drift_are_told_apart():
    rng = np.random.default_rng(0)
    levels = np.array([20, 40, 60, 80]) * US
    target = np.repeat(levels, 3000)
    first = rng.normal(target + US, 0.03 * target)
    later = rng.normal(0.9 * first, 2 * US)
    time = np.repeat([2.0, 500.0], len(target)) * rng.uniform(0.95, 1.05, 2 * len(target))
    cell = fit_cell(Measurements(np.tile(target, 2), np.concatenate([first, later]), time)).cell

    assert (cell.g_off_siemens, cell.g_on_siemens) == pytest.approx((20 * US, 80 * US))
    assert cell.write_error.mean_siemens == pytest.approx([US] * 4, abs=0.15 * US)
    assert cell.write_error.std_siemens == pytest.approx(0.03 * levels, rel=0.05)
    assert cell.drift.times_s == pytest.approx((2, 500), rel=0.01)
    assert cell.drift.std_siemens[0] == (0, 0, 0, 0)
    assert cell.drift.mean_siemens[1] == pytest.approx(-0.1 * levels, abs=0.25 * US)
    assert cell.drift.std_siemens[1] == pytest.approx([2 * US] * 4, rel=0.15)


def test_a_skewed_state_next_to_zero_keeps_its_quantiles():
    rng = np.random.default_rng(0)
    target = np.repeat([US, 50 * US], 4000)
    measured = target * rng.lognormal(0, np.repeat([0.7, 0.05], 4000))
    cell = fit_cell(Measurements(target, measured)).cell
    shares = [0.1, 0.5, 0.9, 0.99]
    emulated = sample_cells(np.full(50_000, US), cell, 0)
    assert np.quantile(emulated, shares) == pytest.approx(np.quantile(measured[:4000], shares), rel=0.1)
    assert cell.drift is None


def test_clusters_of_targets_are_not_mixed():
    rng = np.random.default_rng(0)
    target = rng.normal(np.repeat([10, 100, 170, 210], 200), 1.5) * US
    fit = fit_cell(Measurements(target, rng.normal(target, US)))
    assert fit.states_siemens / US == pytest.approx([10, 100, 170, 210], abs=0.5)


@pytest.mark.parametrize(
    ("target", "error", "time", "cause"),
    [
        (np.repeat([1, 9], [30, 19]), 0.1, None, "too few points: 19 for targets near 9 µS"),
        (np.linspace(1, 9, 30), 0.1, None, "too few points"),
        (np.tile([1, 9], 25), 0.1, np.repeat([1.0, 60.0], [40, 10]), "too few points: 5 .* at 60 s"),
        (np.full(50, 5), 0.1, None, "same target"),
        (np.repeat([1, 9], 30), 0, None, "different columns"),
    ],
)
def test_tables_that_cannot_be_fitted(target, error, time, cause):
    with pytest.raises(InputError, match=cause):
        fit_cell(Measurements(target * US, (target + error) * US, time))


@pytest.fixture(scope="module")
def tech_c(data_folder):
    path = data_folder / "rram_relaxation" / "techC_relaxation.tsv.gz"
    return path, pd.read_csv(path, sep="\t", names=["address", "t", "r", "g", "first", "level", "age"])


@pytest.mark.slow
def test_spread_of_cells_left_out_of_the_fit(tech_c):
    _, reads = tech_c
    even, odd = (reads[reads.address % 2 == parity] for parity in (0, 1))
    cell = fit_cell(Measurements(*(even[name].to_numpy() for name in ("first", "g", "age")))).cell
    odd = odd[odd.age.isin([1, 1e5])]
    groups = odd.groupby([odd.age, pd.cut(odd["first"], np.linspace(0, 42 * US, 6))], observed=True)
    assert len(groups) == 10
    for (age_s, _), group in groups:
        target = np.tile(group["first"].clip(cell.g_off_siemens, cell.g_on_siemens), 100)
        emulated = sample_cells(target, cell, age_s) - target
        assert emulated.std() == pytest.approx((group.g - group["first"]).std(), rel=0.1)


@pytest.mark.slow
def test_the_shipped_card_is_the_fit(tech_c):
    path, reads = tech_c
    fitted = fit_cell(read_measurements(path, Layout("5", "4", "7", unit="S", time_unit="s"))[0]).cell
    shipped = load_chip("tech-c").cell
    assert (shipped.g_off_siemens, shipped.g_on_siemens) == (fitted.g_off_siemens, fitted.g_on_siemens)
    for name in ("states_siemens", "times_s", *COLUMNS):
        margin = 0.011 if name in ("skew", "tail") else 2e-9
        np.testing.assert_allclose(getattr(shipped.drift, name), getattr(fitted.drift, name), 0.01, margin)
    within_window = reads[reads.age == 0].groupby("level")["first"].std().median()
    assert shipped.write_noise_siemens == pytest.approx(within_window, rel=0.03)


def test_the_shipped_read_noise_is_that_of_the_cell_in_range(data_folder):
    reads = np.loadtxt(data_folder / "rram_relaxation" / "techA_read_noise.tsv.gz", max_rows=1)[2:]
    share = np.diff(reads).std() / np.sqrt(2) / reads.mean()
    assert load_chip("tech-c").cell.read_noise == pytest.approx(share, rel=0.02)
