"""A sweep's plots. The first axis runs along x, and each value of the second has a line."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from xbar_sort.report.style import COLOURS, GREY, WIDTH_INCHES, plain_label, plot_style
from xbar_sort.studies.sweep.grid import CASE, label_text
from xbar_sort.studies.sweep.result import SweepResult

_MAX_TICKS = 12
_MAX_NAMED_LINES = 14
_MAX_DOTS = 3000
_MAX_NAMED_ROWS = 40
# Values that span this factor, unevenly, get a logarithmic axis.
_WIDE = 8
_COSTS = {"power_w": ("Power (µW)", 1e6), "area_mm2": ("Area (mm²)", 1.0), "latency_s": ("Latency (ms)", 1e3)}


@dataclass(frozen=True)
class Panel:
    """The rows of the summary that agree on every axis after the second, and those axes' values."""

    labels: dict[str, Any]
    rows: pd.DataFrame


def panels(result: SweepResult) -> list[Panel]:
    keys = [key for axis in result.manifest.axes[2:] for key in axis]
    return [Panel(labels, rows) for labels, rows in _groups(result.summary, keys)]


@plot_style()
def plot_accuracy(result: SweepResult, panel: Panel) -> Figure:
    """Plot mean F1 and yield with their confidence bands, and a dot for each chip."""
    figure, layout = Figure(figsize=(WIDTH_INCHES, 4.0)), _Layout(result, panel)
    accuracy, share = figure.subplots(1, 2)
    for line in layout.lines:
        layout.draw(accuracy, line, "f1", band=True)
        layout.draw(share, line, "yield", band=True)
        chips = result.points[result.points["setting"].isin(line.rows["setting"])]
        if len(result.manifest.seeds) * len(panel.rows) <= _MAX_DOTS:
            places = chips["setting"].map(dict(zip(line.rows["setting"], line.x, strict=True)))
            accuracy.plot(places, chips["f1"], ".", color=line.colour, ms=3, alpha=0.5)
    goal = result.manifest.yield_f1
    low = min(accuracy.dataLim.y0, goal)
    accuracy.axhline(goal, color=GREY, linestyle=":", linewidth=1)
    margin = max(0.04 * (100 - low), 0.1)
    accuracy.set(title="Mean F1 (%)", ylim=(low - margin, 100 + margin))
    share.set(title=f"Yield: chips with an F1 of {goal:g} or more (%)", ylim=(-4, 104))
    layout.finish(figure)
    return figure


@plot_style()
def plot_cost(result: SweepResult, panel: Panel) -> Figure:
    """Plot modelled power, area and latency, as means over chips."""
    figure, layout = Figure(figsize=(WIDTH_INCHES, 3.4)), _Layout(result, panel)
    for axes, (name, (title, scale)) in zip(figure.subplots(1, len(_COSTS)), _COSTS.items(), strict=True):
        for line in layout.lines:
            layout.draw(axes, line, name, scale=scale)
        values = scale * panel.rows[name].dropna()
        if len(values) and values.max() > 30 * values.min() > 0:
            axes.set_yscale("log")
        elif len(values) and values.max() > 0:
            axes.set_ylim(0, 1.08 * values.max())
        axes.set_title(title)
    layout.finish(figure)
    return figure


@plot_style()
def plot_units(result: SweepResult) -> Figure:
    """Plot each unit's F1 in each setting, as a mean over chips."""
    ids, table = result.manifest.unit_ids, result.table
    scores = pd.DataFrame(table["f1"].to_numpy().reshape(-1, len(ids))).groupby(result.points["setting"]).mean()
    scores = scores.reindex(result.settings["setting"])
    figure = Figure(figsize=(WIDTH_INCHES, 1.3 + 0.17 * np.clip(len(scores), 6, _MAX_NAMED_ROWS)))
    axes = figure.subplots()
    image = axes.imshow(scores, aspect="auto", vmin=0, vmax=100, cmap="viridis", interpolation="nearest")
    figure.colorbar(image, label="F1 (%)", pad=0.02)
    axes.set(xlabel="Unit's index", ylabel="Setting")
    if len(ids) <= _MAX_NAMED_ROWS:
        names = [plain_label(unit_id) for unit_id in ids]
        axes.set_xticks(range(len(ids)), names, rotation=90 * (max(map(len, names)) * len(ids) > 90))
        axes.set_xlabel("Unit")
    if len(scores) <= _MAX_NAMED_ROWS:
        keys = [axis[0] for axis in result.manifest.axes][:3]
        rows = ([_text(labels[key]) for key in keys] for labels in result.manifest.settings)
        axes.set_yticks(range(len(scores)), [", ".join(row) for row in rows])
        axes.set_ylabel(",\n".join(keys))
    return figure


@dataclass(frozen=True)
class _Line:
    name: str
    colour: Any
    x: np.ndarray
    rows: pd.DataFrame


class _Layout:
    """Where a panel's settings lie. Numbers are joined by lines; words and cases stand apart."""

    def __init__(self, result: SweepResult, panel: Panel) -> None:
        axes: list[list[str]] = [*result.manifest.axes, [], []]
        self._across, self._between = axes[:2]
        self._panel = panel
        groups = list(_groups(panel.rows, self._between))
        first = groups[0][1]
        values = first[self._across[0]].tolist() if self._across else [""]
        self._ticks = [_text(value) for value in values]
        is_number = np.array([isinstance(value, Real) and not isinstance(value, bool) for value in values])
        self._to_scale = bool(is_number.all()) and len(set(values)) == len(values)
        self._joined = is_number if len(set(values)) == len(values) else np.zeros(len(values), bool)
        if len(set(values)) < len(values):
            self._ticks = [", ".join(map(_text, row)) for row in first[self._across].to_numpy(object)]
        self._x = np.array(values, float) if self._to_scale else np.arange(len(values), dtype=float)
        colours = COLOURS if len(groups) <= len(COLOURS) else colormaps["viridis"](np.linspace(0, 0.9, len(groups)))
        self.lines = []
        for index, (labels, rows) in enumerate(groups):
            aside = np.where(self._joined, 0, 0.5 * ((index + 0.5) / len(groups) - 0.5))
            self.lines.append(_Line(", ".join(map(_text, labels.values())), colours[index], self._x + aside, rows))

    def draw(self, axes: Axes, line: _Line, name: str, band: bool = False, scale: float = 1.0) -> None:
        y, x = scale * line.rows[name].to_numpy(float), line.x
        joined = np.flatnonzero(self._joined)
        joined = joined[np.argsort(x[joined])]
        axes.plot(x[joined], y[joined], color=line.colour)
        slow = ~line.rows["keeps_up"].fillna(True).to_numpy(bool)
        axes.plot(x[~slow], y[~slow], "o", color=line.colour, ms=4)
        axes.plot(x[slow], y[slow], "x", color=line.colour, ms=7)
        if band:
            low, high = (line.rows[f"{name}_{end}"].to_numpy(float) for end in ("low", "high"))
            axes.fill_between(x[joined], low[joined], high[joined], color=line.colour, alpha=0.15, linewidth=0)
            apart = ~self._joined if len(joined) > 1 else np.ones(len(x), bool)
            axes.vlines(x[apart], low[apart], high[apart], color=line.colour, alpha=0.3, linewidth=7)

    def finish(self, figure: Figure) -> None:
        for axes in figure.axes:
            self._mark_x(axes, letters=130 // len(figure.axes))
            axes.grid(axis="y")
        named = self.lines[:: -(-len(self.lines) // _MAX_NAMED_LINES)] if self._between else []
        handles = [Line2D([], [], color=line.colour, marker="o", ms=4) for line in named]
        names = [line.name for line in named]
        if not self._panel.rows["keeps_up"].fillna(True).all():
            handles.append(Line2D([], [], color="black", marker="x", linestyle=""))
            names.append("does not keep up")
        if handles:
            title = "" if self._between == [CASE] else ",\n".join(self._between)
            figure.legend(handles, names, title=title, loc="outside right center")
        if self._panel.labels:
            figure.suptitle(", ".join(f"{key} = {_text(value)}" for key, value in self._panel.labels.items()))

    def _mark_x(self, axes: Axes, letters: int) -> None:
        x = np.sort(self._x)
        positive = x[x > 0]
        if not self._to_scale:
            axes.set_xlim(-0.5, len(x) - 0.5)
        elif len(positive) > 2 and positive[-1] >= _WIDE * positive[0] and np.diff(x).max() > 3 * np.diff(x).min():
            if x[0] > 0:
                axes.set_xscale("log")
            else:
                axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
            axes.autoscale_view(scaley=False)
        if len(x) <= _MAX_TICKS or not self._to_scale:
            step = -(-len(x) // (2 * _MAX_TICKS))
            ticks = self._ticks[::step]
            crowded = (max(map(len, ticks)) + 2) * len(ticks) > letters
            slanted: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
            axes.set_xticks(self._x[::step], ticks, **slanted)
            axes.set_xticks([], minor=True)
        axes.set_xlabel("" if self._across == [CASE] else ",\n".join(self._across))


def _groups(rows: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Group the rows that agree on ``keys``, in the sweep's order."""
    places: dict[tuple[Any, ...], list[int]] = {}
    for place, values in enumerate(rows[keys].to_numpy(object)):
        places.setdefault(tuple(values), []).append(place)
    return ((dict(zip(keys, values, strict=True)), rows.iloc[chosen]) for values, chosen in places.items())


def _text(value: Any) -> str:
    return plain_label(f"{value:.4g}" if isinstance(value, float) and value % 1 else label_text(value))
