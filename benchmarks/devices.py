"""The cell model beside measured cells: ``python benchmarks/devices.py DATA_FOLDER``.

The folder holds ``rram_relaxation`` and ``rram_radar``; docs/cells.md names their sources.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq

from xbar_sort.devices.cell import Cell
from xbar_sort.devices.fit import Floats, Measurements, fit_cell, sample_cells
from xbar_sort.devices.model import Draws, Programming, Written
from xbar_sort.devices.state import read_deviation, write_cells

FIFTHS_US = np.linspace(0, 42, 6)
COPIES = 300  # Emulated cells for each held-out one.
RADAR_CELLS = 4000
RADAR_READ_NOISE_SIEMENS = 0.3e-6  # The median of technology A's five cells.
RADAR_MAX_PULSES = 1302  # The most in the log.


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.round(2).to_string()}")


def fit_relaxation(reads: pd.DataFrame) -> Cell:
    return fit_cell(Measurements(*(reads[name].to_numpy() for name in ("target", "measured", "time")))).cell


def spreads(cell: Cell, reads: pd.DataFrame, age_s: float) -> pd.DataFrame:
    """Deviation of the change in each fifth, in µS: measured, and emulated from the same initial states."""
    reads = reads[reads.time == age_s]
    rows = {}
    for fifth, group in reads.groupby(pd.cut(reads.target * 1e6, FIFTHS_US), observed=True):
        target = np.tile(group.target.clip(cell.g_off_siemens, cell.g_on_siemens), COPIES)
        rows[age_s, f"{fifth.left:g}-{fifth.right:g}"] = {
            "measured": (group.measured - group.target).std() * 1e6,
            "model": (sample_cells(target, cell, age_s) - target).std() * 1e6,
        }
    table = pd.DataFrame(rows).T.rename_axis(["age s", "µS"])
    return table.assign(**{"error %": 100 * (table.model / table.measured - 1)})


def held_out(reads: pd.DataFrame, in_fit: pd.Series) -> pd.DataFrame:
    """Beside the model's error, that of the fitted cells' own deviation, which is sampling noise alone."""
    cell = fit_relaxation(reads[in_fit])
    left_out, fitted = (
        pd.concat(spreads(cell, reads[part], age_s) for age_s in (1.0, 1e5)) for part in (~in_fit, in_fit)
    )
    return left_out.assign(**{"halves differ %": 100 * (fitted.measured / left_out.measured - 1)})


def relaxation(folder: Path, num_splits: int) -> None:
    names = ["address", "exact time", "ohm", "measured", "target", "level", "time"]
    reads = pd.read_csv(folder / "techC_relaxation.tsv.gz", sep="\t", names=names)
    show("Fitted to even addresses, tested on odd ones", held_out(reads, reads.address % 2 == 0))

    addresses = reads.address.unique()
    halves = (np.random.default_rng(seed).permutation(addresses)[::2] for seed in range(num_splits))
    splits = [held_out(reads, reads.address.isin(half)) for half in halves]
    model, floor = (pd.concat([s[name] for s in splits], axis=1) for name in ("error %", "halves differ %"))
    summary = {
        "mean error %": model.mean(axis=1),
        "worst %": model.abs().max(axis=1),
        "within 10%": (model.abs() <= 10).sum(axis=1),
        "halves: worst %": floor.abs().max(axis=1),
        "halves: within 10%": (floor.abs() <= 10).sum(axis=1),
    }
    show(f"{num_splits} random halves", pd.DataFrame(summary))
    for name, errors in (("model", model), ("the fitted half's own deviation", floor)):
        print(f"All ten within 10%, {name}: {(errors.abs() <= 10).all().sum()} of {num_splits} splits")

    gapped = fit_relaxation(reads[~reads.time.isin([1.0, 4.0])])
    show("Interpolated between 0.1 s and 1e5 s", pd.concat(spreads(gapped, reads, age) for age in (1.0, 4.0)))


def radar_reads(folder: Path, name: str, num_levels: int) -> tuple[np.ndarray, Floats, Floats]:
    """Each cell's level, and its conductance before and after the bake."""
    before, after = (1 / np.loadtxt(folder / f"readtest{name}-{when}bake.csv") for when in ("pre", "post"))
    index = np.arange(len(before))
    return (index + index // 32) % num_levels, before, after


def verify_into(low: float, high: float, write_noise_siemens: float, seed: int) -> tuple[Cell, Written]:
    cell = Cell(
        g_on_siemens=300e-6,
        write_noise_siemens=write_noise_siemens,
        read_noise_siemens=RADAR_READ_NOISE_SIEMENS,
    )
    programming = Programming(verify_tolerance_siemens=(high - low) / 2, max_pulses=RADAR_MAX_PULSES)
    draws = Draws(torch.Generator().manual_seed(2 * seed), torch.Generator().manual_seed(2 * seed + 1))
    target = torch.full((RADAR_CELLS,), (low + high) / 2, dtype=torch.float64)
    return cell, write_cells(target, cell, programming, draws)


def radar(folder: Path) -> None:
    names = ["address", "reads", "sets", "resets", "ohm", "current", "low", "high", "success", "a", "b"]
    log = pd.read_csv(folder / "writetest6.csv", sep="\t", names=names)
    log = log.assign(pulses=log.sets + log.resets, level=log.high.rank(method="dense").astype(int) - 1)
    bounds = log.groupby("level")[["high", "low"]].first()
    windows = 1 / bounds.clip(lower=1).to_numpy()
    thresholds = (windows[:-1, 0] + windows[1:, 1]) / 2
    # The two outer windows are open-ended, which a tolerance cannot describe.
    inner = range(1, 7)
    log = log[log.level.isin(inner)]

    def excess_pulses(noise: float) -> float:
        means = [verify_into(*windows[level], noise, level)[1].pulses.double().mean() for level in inner]
        return float(np.mean(means)) - log.groupby("level").pulses.mean().mean()

    noise = brentq(excess_pulses, 5e-6, 150e-6, xtol=0.5e-6)
    _, before4, after4 = radar_reads(folder, "2bpc5", 4)
    # The bake's length is not in the data. It stands as 1 s, and nothing is interpolated.
    bake = fit_cell(
        Measurements(np.tile(before4, 2), np.concatenate([before4, after4]), np.repeat([0.0, 1.0], len(before4)))
    ).cell
    levels, before, after = radar_reads(folder, "3bpc6", 8)

    def misread(conductance: Floats, level: int) -> float:
        return 100 * float(np.mean((conductance[:, None] < thresholds).sum(axis=1) != level))

    pulses, errors = {}, {}
    for level in inner:
        cell, written = verify_into(*windows[level], noise, level)
        runs, counts = log[log.level == level], written.pulses.numpy()
        pulses[level] = {
            "window µS": np.ptp(windows[level]) * 1e6,
            "mean": runs.pulses.mean(),
            "model mean": counts.mean(),
            "median": runs.pulses.median(),
            "model median": np.median(counts),
            "90th": runs.pulses.quantile(0.9),
            "model 90th": np.quantile(counts, 0.9),
            "failed %": 100 * (1 - runs.success.mean()),
            "model failed %": 100 * written.failed.double().mean().item(),
        }
        jitter = np.random.default_rng(level).standard_normal(RADAR_CELLS)
        fresh = written.conductance.numpy() + read_deviation(written.conductance, cell).numpy() * jitter
        baked = sample_cells(fresh, bake, 1.0, seed=10 + level)
        row = {}
        for when, real, model in (("fresh", before, fresh), ("baked", after, baked)):
            real = real[levels == level]
            row |= {f"{when} %": misread(real, level), f"model {when} %": misread(model, level)}
            row |= {f"{when} σ": real.std(ddof=1) * 1e6, f"model {when} σ": model.std() * 1e6}
        errors[level] = row
    print(f"\nFitted: one write noise, {noise * 1e6:.0f} µS, to the mean pulse count over the six inner levels;")
    print("the bake's drift, to the cells of the 4-level test. All else is predicted.")
    print(f"The log holds {len(log)} writes of {log.address.nunique()} cells at these levels.")
    show("Pulses for each write", pd.DataFrame(pulses).T.rename_axis("level"))
    table = pd.DataFrame(errors).T.rename_axis("level")
    table.loc["mean"] = table.mean()
    show("Cells read as another level (%), of 128 at each, and deviation (µS)", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_folder", type=Path)
    parser.add_argument("--splits", type=int, default=20, help="random halves for the held-out check")
    arguments = parser.parse_args()
    relaxation(arguments.data_folder / "rram_relaxation", arguments.splits)
    radar(arguments.data_folder / "rram_radar")
