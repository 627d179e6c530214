"""Plots of a sort's chip: its programmed cells, its cost, and the ablation of its non-idealities."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xbar_sort.cost.sheet import Cost, with_prefix
from xbar_sort.report.style import BLUE, GREY, RED, WIDTH_INCHES, plain_label, plot_style
from xbar_sort.sorting.diagnostics.ablation import TOGETHER
from xbar_sort.sorting.diagnostics.inspection import Inspection

MAX_SHOWN_CHANNELS = 12
_COLUMNS = ("Template", "Stored filter", "Programmed (µS)", "Programmed − target (µS)")


@plot_style()
def plot_cells(inspection: Inspection, filters: Sequence[int], unit_ids: np.ndarray) -> Figure:
    """Plot a row for each of these filters: its template, its weights, its conductances and their errors."""
    figure = Figure(figsize=(WIDTH_INCHES, 1.25 * len(filters) + 1.1))
    grid = figure.subplots(len(filters), len(_COLUMNS), sharex=True, squeeze=False)
    stored = [inspection.stored_filter(index) for index in filters]
    span = max(np.nanmax(np.abs(one.programmed_siemens), initial=1e-12) for one in stored) * 1e6
    errors = [(one.programmed_siemens - one.target_siemens) * 1e6 for one in stored]
    # The few cells in the tails would leave the rest white.
    reach = max(np.nanquantile(np.abs(errors), 0.99), 1e-3 * span)
    edges = (np.array([0, inspection.program.shape[2]]) - inspection.peak_tap - 0.5) * 1e3 / inspection.effects.rate
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    for row, index, one, error in zip(grid, filters, stored, errors, strict=True):
        sizes, unused = np.abs(one.template).max(axis=1), np.isnan(one.weights).all(axis=1)
        channels = np.sort(np.lexsort((unused, -sizes))[:MAX_SHOWN_CHANNELS])
        maps = (one.template, one.weights, one.programmed_siemens * 1e6, error)
        limits = (np.abs(one.template).max(), np.nanmax(np.abs(one.weights), initial=1e-30), span, reach)
        images = [
            axes.imshow(
                values[channels] / (limit if column < 2 else 1),
                cmap=colours,
                clim=(-1, 1) if column < 2 else (-limit, limit),
                aspect="auto",
                interpolation="nearest",
                extent=(*edges, len(channels) - 0.5, -0.5),
            )
            for column, (axes, values, limit) in enumerate(zip(row, maps, limits, strict=True))
        ]
        for axes in row:
            axes.set_yticks([])
            axes.spines[:].set(visible=True, color="0.7")
        peak = int(sizes[channels].argmax())
        row[0].set_yticks([peak], [f"ch. {plain_label(inspection.channel_ids[channels[peak]])}"])
        row[0].set_title(f"Unit {plain_label(unit_ids[inspection.units[index]])}", fontsize=9, pad=2)
    for column, title in enumerate(_COLUMNS):
        grid[-1, column].set_xlabel("Time from peak (ms)")
        label = f"{title} ÷ its peak" if column < 2 else title
        figure.colorbar(
            images[column],
            ax=grid[:, column],
            location="top",
            label=label,
            ticks=MaxNLocator(4 if column > 1 else 2, symmetric=True),
        )
    return figure


@plot_style()
def plot_cost(cost: Cost) -> Figure:
    """Plot power and area by part, and the delays that make up the latency."""
    parts = {name: part for name, part in cost.breakdown.items() if part.power_w or part.area_mm2}
    names = sorted(parts, key=lambda name: -parts[name].power_w)
    panels = {
        f"Power: {with_prefix(cost.power_w, 'W')}": ({name: parts[name].power_w for name in names}, "W"),
        f"Area: {cost.area_mm2:.3g} mm²": ({name: parts[name].area_mm2 for name in names}, "mm²"),
        f"Latency: {with_prefix(cost.latency_s, 's')}": (cost.delays_s, "s"),
    }
    rows = max(len(values) for values, _ in panels.values())
    figure = Figure(figsize=(WIDTH_INCHES, 0.25 * rows + 0.6))
    for axes, (title, (values, unit)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        bars = axes.barh([name.replace("_", " ") for name in values], list(values.values()), color=BLUE)
        texts = [f"{value:.3g} mm²" if unit == "mm²" else with_prefix(value, unit) for value in values.values()]
        axes.bar_label(
            bars, [text if value else "–" for text, value in zip(texts, values.values(), strict=True)], padding=3
        )
        axes.set(title=title, xticks=[], xlim=(0, 1.45 * max(values.values()) or 1), ylim=(rows - 0.4, -0.6))
        axes.spines["bottom"].set_visible(False)
    return figure


@plot_style()
def plot_effects(table: pd.DataFrame, worst: str | None) -> Figure:
    """Plot the rows of `Ablation.table`, and mark the ``worst`` one."""
    figure = Figure(figsize=(WIDTH_INCHES, 0.27 * len(table) + 0.8))
    colours = [RED if name == worst else GREY if name == TOGETHER else BLUE for name in table.index]
    panels = figure.subplots(1, 2, sharey=True)
    columns = {"f1_lost": "F1 lost (points)", "score_error": "Error of the scores ÷ their noise"}
    for axes, (column, title) in zip(panels, columns.items(), strict=True):
        values = table[column].fillna(0)
        labels = ["–" if np.isnan(value) else f"{value:z.2f}" for value in table[column]]
        axes.bar_label(axes.barh(table.index, values, color=colours), labels, padding=3)
        top = 1.15 * max(values.abs().max(), 1 if column == "f1_lost" else 0.1)
        axes.set(title=title, xlim=(values.min() - 0.12 * top if values.min() < 0 else 0, top))
        axes.axvline(0, color="black", linewidth=0.8)
    panels[0].invert_yaxis()
    return figure
