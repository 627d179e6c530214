"""Draw docs/demo.png from the sort that ``xbar-sort demo`` runs: ``python docs/draw_demo.py``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import xbar_sort as xs
from xbar_sort.cli.demo import simulate_demo
from xbar_sort.cost.sheet import with_prefix
from xbar_sort.io.datasets.folder import half_frame, spikes_before
from xbar_sort.report.spike_plots import FOUND_MARK, TRUE_MARK, draw_scores
from xbar_sort.report.style import plot_style, png_bytes
from xbar_sort.report.truth import Truth

recording, truth = simulate_demo(seed=0)
half = half_frame(recording)
result = xs.sort(recording, spikes_before(truth, half), inspect=True)
scored, traces = Truth.scored(truth, result.sorting, half), result.inspection.traces

with plot_style():
    figure = Figure(figsize=(9, 3.3))
    cells, scores = figure.subplots(1, 2, sharey=True, width_ratios=[1, 3.6])
    for row, unit in enumerate(traces.units):
        siemens = result.inspection.stored_filter(unit).programmed_siemens
        lane = (-1, 2, row + 0.36, row - 0.48)
        image = cells.imshow(1e6 * siemens, cmap="RdBu_r", clim=(-40, 40), aspect="auto", extent=lane)
    figure.colorbar(image, ax=cells, ticks=[-40, 0, 40], aspect=30).ax.set_xlabel("µS")
    cells.set(title="Filters in the cells", xlabel="Time from peak (ms)", ylabel="Unit")
    draw_scores(scores, traces, result.sorting, scored.spikes(traces.segment))
    scores.set(title="Scores from the crossbar", xlabel="Time (ms)", ylabel="")
    keys = [Line2D([], [], **mark) for mark in (TRUE_MARK, FOUND_MARK)]
    scores.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderpad=0, borderaxespad=0.2)
    figure.suptitle(
        f"xbar-sort demo: mean F1 {np.mean(scored.scores['f1']):.1f}%, at a modelled "
        f"{with_prefix(result.cost.power_w, 'W')} on {recording.get_num_channels()} simulated channels"
    )
Path(__file__).with_name("demo.png").write_bytes(png_bytes(figure, dpi=120))
