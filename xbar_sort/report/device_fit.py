"""The plot of a fitted cell beside the measurements."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

from xbar_sort.devices.fit import CellFit, Floats, Measurements

_MAX_CURVES = 6
_MAX_DOTS = 20_000


def plot_fit(data: Measurements, fit: CellFit, errors: list[list[tuple[Floats, Floats]]]) -> Figure:
    """Plot measured cells as dots and emulated ones as lines. ``errors`` comes from `emulate_errors`."""
    figure = Figure(figsize=(11, 8), layout="constrained")
    (cloud, tails), (means, spreads) = figure.subplots(2, 2)
    figure.suptitle("Dots: measured cells. Lines: cells emulated with the fit.")
    states = fit.states_siemens * 1e6
    has_times = data.time_s is not None

    last = np.flatnonzero(fit.time_index == len(fit.times_s) - 1)
    last = last[:: len(last) // _MAX_DOTS + 1]
    cloud.plot(data.target_siemens[last] * 1e6, data.measured_siemens[last] * 1e6, ".", ms=2, color="0.6")
    for percent, style in ((2.5, "--"), (50, "-"), (97.5, "--")):
        band = np.array([np.percentile(emulated, percent) for _, emulated in errors[-1]])
        cloud.plot(states, states + band * 1e6, style, color="C3")
    when = f" at {fit.times_s[-1]:g} s" if has_times else ""
    cloud.set(title=f"Median and middle 95%{when}", xlabel="Target (µS)", ylabel="Measured (µS)")

    shown = np.unique(np.linspace(0, len(fit.times_s) - 1, _MAX_CURVES).round().astype(int))
    for time, colour in zip(shown, colormaps["viridis"](np.linspace(0, 0.85, len(shown))), strict=True):
        measured, emulated = zip(*errors[time], strict=True)
        label = f"{fit.times_s[time]:g} s"
        for axes, statistic in ((means, np.mean), (spreads, np.std)):
            axes.plot(states, [statistic(error) * 1e6 for error in measured], "o", color=colour)
            axes.plot(states, [statistic(error) * 1e6 for error in emulated], color=colour, label=label)
        counts = np.array([len(error) for error in measured])
        reach = -ndtri(2 / counts.sum())
        normal = np.linspace(-reach, reach, 41)
        # Each state counts as often among the emulated cells as among the measured ones.
        sizes = (counts / counts.max() * len(emulated[0])).astype(int)
        pooled = np.concatenate([error[:size] for error, size in zip(emulated, sizes, strict=True)])
        tails.plot(normal, np.quantile(np.concatenate(measured), ndtr(normal)) * 1e6, ".", color=colour)
        tails.plot(normal, np.quantile(pooled, ndtr(normal)) * 1e6, color=colour)
    tails.set(title="Tails (a Gaussian is a straight line)", xlabel="Normal quantile", ylabel="Error (µS)")
    means.set(title="Mean error", xlabel="Target (µS)", ylabel="Measured − target (µS)")
    spreads.set(title="Standard deviation", xlabel="Target (µS)", ylabel="Deviation (µS)", ylim=(0, None))
    if has_times:
        figure.legend(*spreads.get_legend_handles_labels(), title="Age", loc="outside right center")
    return figure
