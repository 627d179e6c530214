"""Quality metrics for each unit of a sort, as a table and as a plot."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xbar_sort.report.style import COLOURS, WIDTH_INCHES, plain_label, plot_style
from xbar_sort.sorting.api.result import SortResult

REFRACTORY_MS = 1.5
# More units than this are drawn without their names.
MAX_NAMED_UNITS = 40
_MARKERS = "oxs"


def unit_table(result: SortResult, scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return a row of metrics for each unit. Each table of ``scores`` adds a column ``f1_<key>``."""
    sorting = result.sorting
    spikes, ids = sorting.to_spike_vector(), sorting.unit_ids
    counts = np.bincount(spikes["unit_index"], minlength=len(ids))
    table = pd.DataFrame({"unit_id": ids.astype(object), "spikes": counts})
    if result.cost is not None:
        table["rate_hz"] = counts / result.cost.duration_s
    if (inspection := result.inspection) is not None:
        peaks = np.abs(inspection.templates).max(axis=2)
        ratios = peaks / np.where(inspection.noise_levels > 0, inspection.noise_levels, np.inf)
        table["peak_channel_id"] = pd.Series(inspection.channel_ids[ratios.argmax(axis=1)], inspection.units, object)
        table["peak_to_noise"] = pd.Series(ratios.max(axis=1), inspection.units)
    table["short_intervals_percent"] = _short_intervals(spikes, len(ids), sorting.sampling_frequency)
    for key, scored in scores.items():
        f1 = dict(zip(map(str, scored.get("partner", scored.index)), scored["f1"], strict=True))
        table[f"f1_{key}"] = np.array([f1.get(str(unit_id), np.nan) for unit_id in ids], np.float64)
    return table


def _short_intervals(spikes: np.ndarray, num_units: int, rate: float) -> np.ndarray:
    """Return the percentage of each unit's inter-spike intervals that violate the refractory period."""
    spikes = spikes[np.lexsort([spikes[name] for name in ("sample_index", "segment_index", "unit_index")])]
    within = (np.diff(spikes["unit_index"]) == 0) & (np.diff(spikes["segment_index"]) == 0)
    units, short = (
        spikes["unit_index"][1:][within],
        np.diff(spikes["sample_index"])[within] < REFRACTORY_MS * rate / 1e3,
    )
    counts = np.bincount(units, minlength=num_units)
    return 100 * np.bincount(units, short, num_units) / np.where(counts > 0, counts, np.nan)


@plot_style()
def plot_quality(table: pd.DataFrame, columns: Mapping[str, str]) -> Figure:
    """Plot ``columns`` (names and labels) of a unit table: by unit in the table's order, and against peak SNR."""
    figure = Figure(figsize=(WIDTH_INCHES, 3.6))
    has_sizes = "peak_to_noise" in table
    panels = figure.subplots(1, 1 + has_sizes, sharey=True, squeeze=False, width_ratios=[2, 1][: 1 + has_sizes])[0]
    size = 6 if len(table) <= MAX_NAMED_UNITS else 3
    for (column, label), colour, marker in zip(columns.items(), COLOURS, _MARKERS, strict=False):
        panels[0].plot(np.arange(len(table)), table[column], marker, color=colour, markersize=size, label=label)
        if has_sizes:
            panels[1].plot(table["peak_to_noise"], table[column], marker, color=colour, markersize=size)
    label_units(panels[0], table["unit_id"].tolist())
    values = table[list(columns)].to_numpy(np.float64)
    if next(iter(columns)).startswith("f1_"):
        lowest = min(90, np.nanmin(values, initial=100))
        panels[0].set(ylabel="F1 (%)", ylim=np.array([lowest, 100]) + 0.04 * (100 - lowest) * np.array([-1, 1]))
    else:
        panels[0].set(ylabel="Share (%)", ylim=np.array([-0.04, 1.04]) * np.nanmax(values, initial=1))
    if has_sizes:
        panels[1].set(xlabel="Template's peak ÷ noise", xlim=(0, None))
    for panel in panels:
        panel.grid(axis="y")
    figure.legend(loc="outside upper left", ncols=len(columns))
    return figure


def label_units(axes: Axes, unit_ids: list) -> None:
    """Name the units that stand at 0, 1, … along the x axis, if they are few enough."""
    if len(unit_ids) > MAX_NAMED_UNITS:
        axes.set_xlabel(f"Place among the {len(unit_ids)} units")
        return
    labels = [plain_label(unit_id) for unit_id in unit_ids]
    axes.set_xticks(range(len(labels)), labels, rotation=90 * (max(map(len, labels), default=0) * len(labels) > 60))
    axes.set_xlabel("Unit")
