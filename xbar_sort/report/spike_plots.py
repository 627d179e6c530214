"""Plots of the spikes of a sort: a close view with the scores behind them, and the whole recording."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from spikeinterface.core import BaseSorting

from xbar_sort.report.style import BLUE, GREY, RED, WIDTH_INCHES, plain_label, plot_style
from xbar_sort.report.truth import spikes_of
from xbar_sort.report.unit_quality import MAX_NAMED_UNITS
from xbar_sort.sorting.diagnostics.inspection import ScoreTraces
from xbar_sort.spikes.trains import Spikes

_TIME_BINS = 500
_MARK: dict[str, Any] = {"linestyle": "", "marker": "o"}
TRUE_MARK: dict[str, Any] = _MARK | {"color": "0.3", "fillstyle": "none", "markersize": 9, "label": "true spike"}
FOUND_MARK: dict[str, Any] = _MARK | {"color": RED, "markersize": 4, "label": "found"}


@plot_style()
def plot_scores(traces: ScoreTraces, sorting: BaseSorting, truth: Spikes | None) -> Figure:
    """Plot each traced unit's signal and scores above a raster. ``truth`` is for the traces' segment."""
    count, rate = len(traces.units), sorting.sampling_frequency
    heights = [0.25 * count + 0.2, 0.42 * count + 0.2, 0.17 * count + 0.2]
    figure = Figure(figsize=(WIDTH_INCHES, sum(heights) + 1.1))
    signals, scores, raster = figure.subplots(3, sharex=True, height_ratios=heights)
    labels = [plain_label(unit_id) for unit_id in sorting.unit_ids[traces.units]]
    times = np.arange(traces.scores.shape[1]) * 1e3 / rate
    for row, voltage in enumerate(traces.voltages):
        signals.plot(times, row - 0.6 * voltage / (np.abs(voltage).max() or 1), color="0.25", linewidth=0.5)
    signals.set(title="Signal on each unit's largest channel", yticks=range(count), yticklabels=labels)
    signals.set_ylim(count - 0.3, -0.7)
    draw_scores(scores, traces, sorting, truth)
    scores.set_title("Scores, with each unit's threshold dashed")
    found = spikes_of(sorting, traces.segment)
    for row in range(count):
        if truth is not None:
            true = _times_ms(truth, traces, row, rate)
            raster.plot(true, np.full(len(true), row), **TRUE_MARK)
        ours = _times_ms(found, traces, row, rate)
        raster.plot(ours, np.full(len(ours), row), **FOUND_MARK)
    raster.set(title="Spikes", yticks=range(count), yticklabels=labels, ylim=(count - 0.4, -0.6), ylabel="Unit")
    where = f" of segment {traces.segment}" * (sorting.get_num_segments() > 1)
    raster.set_xlabel(f"Time (ms) from {traces.start / rate:.3f} s{where}")
    raster.grid(axis="y")
    keys = raster.lines[: 1 + (truth is not None)]
    raster.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderpad=0, borderaxespad=0.2)
    return figure


def draw_scores(axes: Axes, traces: ScoreTraces, sorting: BaseSorting, truth: Spikes | None) -> None:
    """Draw each unit's scores in a row of their own, with its threshold and a mark on each spike."""
    rate, found = sorting.sampling_frequency, spikes_of(sorting, traces.segment)
    times = np.arange(traces.scores.shape[1]) * 1e3 / rate
    for row, score in enumerate(traces.scores):
        size = 0.7 / np.nanmax(np.abs(score), initial=1.5)
        axes.plot(times, row - size * score, color=BLUE, linewidth=0.7)
        axes.axhline(row - size, color=GREY, linewidth=0.6, linestyle="--")
        for spikes, mark in ((truth, TRUE_MARK), (found, FOUND_MARK)):
            if spikes is not None:
                peaks = _times_ms(spikes, traces, row, rate)
                axes.plot(peaks, row - size * np.interp(peaks, times, np.nan_to_num(score)), **mark)
    labels = [plain_label(unit_id) for unit_id in sorting.unit_ids[traces.units]]
    axes.set(yticks=range(len(labels)), yticklabels=labels, ylabel="Unit")
    axes.set(xlim=(0, times[-1]), ylim=(len(labels) - 0.4, -0.9))


def _times_ms(spikes: Spikes, traces: ScoreTraces, row: int, rate: float) -> np.ndarray:
    """Return the times at which a traced unit's spikes peak, in ms from the start of the traces."""
    frames = spikes.frames[spikes.units == traces.units[row]] - traces.shifts[row] - traces.start
    return frames[(frames >= 0) & (frames < traces.scores.shape[1])] * 1e3 / rate


@plot_style()
def plot_activity(sorting: BaseSorting, bounds: np.ndarray) -> Figure:
    """Plot every unit's spike counts over time. ``bounds`` are the sample indices at which segments meet."""
    spikes, count = sorting.to_spike_vector(), sorting.get_num_units()
    frames = spikes["sample_index"] + bounds[spikes["segment_index"]]
    cells = spikes["unit_index"] * _TIME_BINS + frames * _TIME_BINS // bounds[-1]
    counts = np.bincount(cells, minlength=count * _TIME_BINS).reshape(count, _TIME_BINS)
    seconds = bounds / sorting.sampling_frequency
    figure = Figure(figsize=(WIDTH_INCHES, float(np.clip(0.16 * count, 0.8, 5.5)) + 0.8))
    axes = figure.subplots()
    shades = PowerNorm(0.6, 0, max(counts.max(), 1))
    extent = (0, seconds[-1], count - 0.5, -0.5)
    image = axes.imshow(counts, cmap="Greys", norm=shades, aspect="auto", interpolation="nearest", extent=extent)
    axes.vlines(seconds[1:-1], -0.5, count - 0.5, color=RED, linewidth=0.8)
    named = np.arange(0, count, 1 if count <= MAX_NAMED_UNITS - 5 else -(-count // 20))
    axes.set(yticks=named, yticklabels=[plain_label(unit_id) for unit_id in sorting.unit_ids[named]])
    axes.set(xlabel="Time (s)" + ", with red lines between segments" * (len(bounds) > 2), ylabel="Unit")
    ticks = np.unique(np.linspace(0, shades.vmax or 1, 4).round())
    figure.colorbar(image, ticks=ticks, pad=0.01, label=f"Spikes in {seconds[-1] / _TIME_BINS:.3g} s")
    return figure
