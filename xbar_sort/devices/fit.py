"""Fitting a cell's error tables to measured cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.special import ndtri

from xbar_sort.devices.cell import Cell
from xbar_sort.devices.model import Draws, Programming
from xbar_sort.devices.scatter import heavy_tailed, table_error
from xbar_sort.devices.state import age_cells, write_cells
from xbar_sort.devices.tables import COLUMNS, DriftTable, ErrorTable
from xbar_sort.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

MIN_POINTS = 20  # For each state and time. A Gaussian's deviation is then known to 16%.
MIN_POINTS_FOR_SHAPE = 100
_MAX_LEVELS = 16
_MAX_RANGES = 10
_MAX_TIMES = 40
_MAX_FITTED_TAIL = 1.2  # Beyond this the variance rests on draws too rare for any table to have shown.
_DRAWS_PER_STATE = 20_000
_ROUNDS = 8


@dataclass(frozen=True)
class Measurements:
    """Measured cells, with an entry for each read. ``time_s`` is the time since the write, or None if unknown."""

    target_siemens: Floats
    measured_siemens: Floats
    time_s: Floats | None = None


@dataclass(frozen=True)
class CellFit:
    """A fitted cell, and how the measurements were grouped.

    Attributes
    ----------
    cell
        Its range, programming error and drift. Every other effect is off.
    times_s, states_siemens
        The middle of each group. Without times there is one, at 0.
    time_index, state_index
        The group of each measurement.
    """

    cell: Cell
    times_s: Floats
    states_siemens: Floats
    time_index: Indices
    state_index: Indices


def fit_cell(data: Measurements) -> CellFit:
    """Fit a multi-level cell to measurements.

    The earliest reads give the programming error, and later ones the drift that must be added to it. In
    each group of states and times the shape is fitted to the quantiles of ``measured - target``. Mean and
    deviation are then adjusted until the model, cut at zero and interpolated, has those of the group.
    """
    target = data.target_siemens
    times_s, time_index = _group_times(np.zeros_like(target) if data.time_s is None else data.time_s)
    state_index = _group_states(target, time_index, times_s)
    states = np.bincount(state_index, target) / np.bincount(state_index)
    error = data.measured_siemens - target
    rng = np.random.default_rng(0)

    write_error, rows = None, []
    for index in range(len(times_s)):
        groups = [(time_index == index) & (state_index == state) for state in range(len(states))]
        if index == 0 and np.all(np.abs(error[time_index == 0]) <= 1e-9 * target.max()):
            continue  # The targets are the first reads themselves.
        table = _fit_table(
            states, [target[group] for group in groups], [error[group] for group in groups], write_error, rng
        )
        if index == 0:
            write_error = table
        else:
            rows.append(table)
    if write_error is None and not rows:
        raise InputError("measured equals target in every row; check that they are different columns")

    low, high = _conductance_range(target, states)
    cell = Cell(g_off_siemens=low, g_on_siemens=high, write_error=write_error, drift=_stack(rows, times_s))
    return CellFit(cell, times_s, states, time_index, state_index)


def sample_cells(target_siemens: Floats, cell: Cell, age_s: float, seed: int = 0) -> Floats:
    """Return the conductances of emulated cells, programmed once and read at ``age_s`` without read noise."""
    draws = Draws(torch.Generator().manual_seed(2 * seed), torch.Generator().manual_seed(2 * seed + 1))
    programming = Programming(age_s=age_s)
    written = write_cells(torch.tensor(target_siemens), cell, programming, draws)
    return age_cells(written, cell, programming, draws).numpy()


def emulate_errors(data: Measurements, fit: CellFit) -> list[list[tuple[Floats, Floats]]]:
    """Return ``measured - target`` in siemens for the data and for many emulated cells, by time and then state."""
    rng = np.random.default_rng(0)
    # Outliers beyond the fitted range would be held at its ends, and show an error that no model made.
    low, high = fit.cell.g_off_siemens, fit.cell.g_on_siemens
    errors = []
    for time, age_s in enumerate(fit.times_s):
        row = []
        for state in range(len(fit.states_siemens)):
            group = (fit.time_index == time) & (fit.state_index == state)
            target = rng.choice(data.target_siemens[group], 5 * _DRAWS_PER_STATE).clip(low, high)
            emulated = sample_cells(target, fit.cell, age_s, seed=state) - target
            row.append((data.measured_siemens[group] - data.target_siemens[group], emulated))
        errors.append(row)
    return errors


def _rounded(values: Floats, digits: int = 4) -> tuple[float, ...]:
    return tuple(float(f"{value:.{digits}g}") for value in values)


def _group_times(time_s: Floats) -> tuple[Floats, Indices]:
    """Group the read times, splitting at gaps of over 20%. No group spans more than a factor of 2."""
    distinct, position = np.unique(time_s, return_inverse=True)
    runs = np.split(distinct, np.flatnonzero(distinct[1:] > 1.2 * distinct[:-1]) + 1)
    labels, count = [], 0
    for run in runs:
        octaves = np.log2(run / run[0]) if run[0] else np.zeros(1)
        pieces = max(int(np.ceil(octaves[-1])), 1)
        labels.append(count + np.minimum(octaves / max(octaves[-1], 1) * pieces, pieces - 1).astype(np.intp))
        count += pieces
    index = np.unique(np.concatenate(labels), return_inverse=True)[1][position]
    if index.max() >= _MAX_TIMES:
        raise InputError(f"the reads fall at over {_MAX_TIMES} distinct times; check the time column")
    medians = np.array([np.median(time_s[index == group]) for group in range(index.max() + 1)])
    return np.array(_rounded(medians, 6)), index


def _group_states(target: Floats, time_index: Indices, times_s: Floats) -> Indices:
    """Group the targets: by level if there are few, or else into ranges that narrow toward the off state."""
    levels = np.unique(target)
    if len(levels) < 2:
        raise InputError("every row has the same target; measure at least two, the lowest and the highest")
    for edges in _candidate_edges(target, levels):
        index = np.searchsorted(edges, target, side="right")
        counts = np.zeros((len(times_s), len(edges) + 1), dtype=int)
        np.add.at(counts, (time_index, index), 1)
        if counts.min() >= MIN_POINTS:
            return index
    time, state = np.unravel_index(counts.argmin(), counts.shape)
    when = f" at {times_s[time]:g} s" if len(times_s) > 1 else ""
    near = target[index == state].mean()
    raise InputError(
        f"too few points: {counts.min()} for targets near {near * 1e6:.4g} µS{when}, "
        f"where a spread needs {MIN_POINTS}; measure more cells, or remove that target or time"
    )


def _candidate_edges(target: Floats, levels: Floats) -> Iterator[Floats]:
    """Yield ways to group the targets, best first. An edge is the lowest target of a group."""
    if len(levels) <= _MAX_LEVELS:
        yield levels[1:]
        return  # A few levels are never pooled: their errors may differ by orders of magnitude.
    span = np.ptp(levels)
    clusters = np.split(levels, np.flatnonzero(np.diff(levels) > span / 20) + 1)
    if max(np.ptp(cluster) for cluster in clusters) < span / 4:
        yield np.array([cluster[0] for cluster in clusters[1:]])
    shares = [(np.arange(1, count) / count) ** 1.5 for count in range(_MAX_RANGES, 2, -1)]
    for share in (*shares, np.array([0.5])):
        yield np.unique(np.quantile(target, share, method="higher").clip(min=levels[1]))


def _conductance_range(target: Floats, states: Floats) -> tuple[float, float]:
    """Choose g_off and g_on: the extreme targets if they are repeated levels, or else bounds without outliers."""
    low, high = target.min(), target.max()
    if np.sum(target == low) < MIN_POINTS:
        low = states[0]
    if np.sum(target == high) < MIN_POINTS:
        high = np.quantile(target, 0.995)
    reach = 0.99 * np.diff(states)
    bounds = _rounded(np.array([max(low, states[0] - reach[0]), min(high, states[-1] + reach[-1])]))
    return bounds[0], bounds[1]


def _normal_quantiles(count: int) -> Floats:
    return ndtri((np.arange(count) + 0.5) / count)


def _weighted_normal(num_states: int, rng: np.random.Generator) -> tuple[torch.Tensor, Floats]:
    """Return importance samples of a normal, drawn twice as wide, and their weights. Rare draws set the variance."""
    wide = rng.permuted(np.tile(2 * _normal_quantiles(_DRAWS_PER_STATE), (num_states, 1)), axis=1)
    return torch.tensor(wide), np.exp(-3 / 8 * wide**2)


def _fit_shape(error: Floats) -> tuple[float, float]:
    """Fit the skew and tail whose quantiles are nearest those of the standardised errors."""
    if len(error) < MIN_POINTS_FOR_SHAPE or error.std() <= 1e-9 * np.abs(error).max():
        return 0.0, 0.0
    ordered = np.sort(error - error.mean()) / error.std()
    normal = torch.tensor(_normal_quantiles(len(error)))
    # Weighted by the density, so that a few outliers don't decide the width of the core.
    weight = np.exp(-(normal.numpy() ** 2) / 4)

    def misfit(shape: Floats) -> Floats:
        return weight * (heavy_tailed(normal, *torch.tensor(shape)).numpy() - ordered)

    skew, tail = least_squares(misfit, [0.0, 0.5], bounds=([-1, 0], [1, _MAX_FITTED_TAIL])).x
    return round(skew, 2) + 0.0, round(tail, 2)


def _fit_table(
    states: Floats,
    targets: list[Floats],
    errors: list[Floats],
    write_error: ErrorTable | None,
    rng: np.random.Generator,
) -> ErrorTable:
    """Fit the table that, applied after ``write_error``, gives each group its measured mean and variance."""
    skew, tail = zip(*map(_fit_shape, errors), strict=True)
    wanted_mean = np.array([error.mean() for error in errors])
    wanted_variance = np.array([error.var(ddof=1) for error in errors])

    target = torch.tensor(np.array([rng.choice(group, _DRAWS_PER_STATE) for group in targets]))
    start, (normal, weight) = target, _weighted_normal(len(states), rng)
    if write_error is not None:
        write_normal, write_weight = _weighted_normal(len(states), rng)
        start = (target + table_error(target, write_error, write_normal)).clamp(min=0)
        weight = weight * write_weight
    mean, variance, reached = np.zeros(len(states)), np.zeros(len(states)), start
    for step in range(_ROUNDS):
        error = (reached - target).numpy()
        reached_mean = np.average(error, axis=1, weights=weight)
        reached_variance = np.average((error - reached_mean[:, None]) ** 2, axis=1, weights=weight)
        mean = np.clip(mean + wanted_mean - reached_mean, -1, 1)
        variance = np.clip(variance + wanted_variance - reached_variance, 0, 1)
        if step == 0:
            # Making up for a noisy neighbour must not leave a state with no spread of its own.
            least_variance = variance / 3
        variance = np.maximum(variance, least_variance)
        table = ErrorTable(
            states_siemens=_rounded(states, 6),
            mean_siemens=_rounded(mean, 3),
            std_siemens=_rounded(np.sqrt(variance), 3),
            skew=skew,
            tail=tail,
        )
        reached = (start + table_error(start, table, normal)).clamp(min=0)
    return table


def _stack(rows: list[ErrorTable], times_s: Floats) -> DriftTable | None:
    """Join the tables of each time into a drift table. A first read after time 0 becomes a row of no change."""
    if not rows:
        return None
    columns = {name: [getattr(row, name) for row in rows] for name in COLUMNS}
    if times_s[0]:
        for name, values in columns.items():
            values.insert(0, values[0] if name in ("skew", "tail") else (0.0,) * len(values[0]))
    times = times_s[times_s > 0].tolist()
    return DriftTable.model_validate({"states_siemens": rows[0].states_siemens, "times_s": times, **columns})
