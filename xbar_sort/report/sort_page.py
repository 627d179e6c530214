"""The report of a sort: one page, and a table of its units."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import card_text, dotted_values, load_chip
from xbar_sort.cost.sheet import TISSUE_LIMIT_W_PER_CM2, Cost, with_prefix
from xbar_sort.io.output.folders import new_folder
from xbar_sort.io.output.spreadsheets import write_csv
from xbar_sort.report.chip_plots import MAX_SHOWN_CHANNELS, plot_cells, plot_cost
from xbar_sort.report.effect_section import add_effects
from xbar_sort.report.floor_plan import plot_floor_plan
from xbar_sort.report.page import PAGE_FILE, Page
from xbar_sort.report.spike_plots import plot_activity, plot_scores
from xbar_sort.report.style import plot_style
from xbar_sort.report.truth import Truth
from xbar_sort.report.unit_quality import REFRACTORY_MS, plot_quality, unit_table
from xbar_sort.shipped import shipped_files
from xbar_sort.sorting.api.result import SortResult
from xbar_sort.sorting.diagnostics.agreement import REFERENCES
from xbar_sort.sorting.diagnostics.inspection import Inspection
from xbar_sort.sorting.rules.registry import RULES

UNITS_FILE = "units.csv"
_SHOWN_FILTERS = 4
_AGAINST = {"truth": "ground truth", **REFERENCES}
_SHORT = f"Intervals under {REFRACTORY_MS:g} ms (%)"
_HEADINGS = {
    "unit_id": "Unit",
    "spikes": "Spikes",
    "rate_hz": "Rate (Hz)",
    "peak_channel_id": "Peak channel",
    "peak_to_noise": "Peak ÷ noise",
    "short_intervals_percent": _SHORT,
    **{f"f1_{key}": f"F1 against {words} (%)" for key, words in _AGAINST.items()},
}


def write_report(
    result: SortResult,
    folder: str | Path,
    truth: BaseSorting | None = None,
    *,
    start_frame: int = 0,
    pair_units: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write the report of a sort, ``report.html`` and ``units.csv``, into a new folder.

    Parameters
    ----------
    result : SortResult
        From ``sort(..., inspect=True)``. Any other result gives a page without the chip's cells, scores and ablation.
    folder : str or Path
        The folder to make.
    truth : BaseSorting or None
        The ground truth, if it is known. Without it, non-idealities are measured against the ideal chip.
    start_frame : int
        The first sample that is scored against ``truth``. Put it after the spikes that gave the templates.
    pair_units : bool
        Pair the units with the true ones by their spikes, and not by their ids. Learnt units need this.
    overwrite : bool
        Whether the folder may replace an earlier output of xbar-sort.

    Returns
    -------
    Path
        The path of the page.

    Examples
    --------
    >>> import xbar_sort as xs
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, truth = generate_ground_truth_recording([4.0], num_channels=4, num_units=3, seed=1)
    >>> result = xs.sort(recording, truth.frame_slice(0, 50_000))
    >>> xs.write_report(result, "report", truth, start_frame=50_000).name
    'report.html'
    """
    scored = None if truth is None else Truth.scored(truth, result.sorting, start_frame, pair_units)
    with new_folder(folder, overwrite, result.input_paths) as draft:
        add_report(result, draft, scored)
    return Path(folder) / PAGE_FILE


def add_report(result: SortResult, folder: Path, truth: Truth | None = None) -> None:
    """Put the report's files into an existing folder."""
    scores = {key: result.agreement[key] for key in REFERENCES if key in result.agreement}
    if truth is not None:
        # The truth supersedes the user's sorting, which is most often its first part.
        scores = {"truth": truth.scores} | {key: table for key, table in scores.items() if key != "given"}
    units, inspection = unit_table(result, scores), result.inspection
    ranked = units.sort_values(f"f1_{next(iter(scores))}", kind="stable") if scores else units
    page = _start_page(result)
    _add_accuracy(page, result, scores, truth)
    if result.cost is not None:
        _add_cost_headlines(page, result.cost)
    if inspection is not None:
        _add_cells(page, result, inspection, ranked if scores else units.sort_values("peak_to_noise"))
        _add_spikes(page, result, inspection, truth)
    if len(units):
        _add_units(page, ranked, list(scores))
    if inspection is not None:
        page.section("Floor plan")
        with plot_style():
            plan = plot_floor_plan(inspection.program, inspection.schedule, result.sorting.sampling_frequency)
        page.figure(plan, "How the cores are filled. It is no layout, and leaves out the circuits around them.")
    if result.cost is not None:
        page.section("Cost")
        page.figure(plot_cost(result.cost), "Modelled, for the whole chip from the digitised samples to the labels.")
        page.code(result.cost.summary(parts=False))
    if inspection is not None:
        effects = inspection.effects
        add_effects(page, effects, None if truth is None else truth.spikes(effects.segment))
    _add_settings(page, result)
    page.write(folder / PAGE_FILE)
    write_csv(units, folder / UNITS_FILE)


def _start_page(result: SortResult) -> Page:
    cost, name = result.cost, result.settings.get("inputs", {}).get("recording")
    extent = "" if cost is None else f"{cost.duration_s:.4g} s of {cost.num_channels} channels, "
    source = "" if name is None else f"{name}: "
    changes = _changes(result.chip)
    chip = f"{result.chip.name}, changed" if changes else result.chip.name
    run = f"{source}{extent}rule {result.rule}, seed {result.seed}"
    page = Page(f"Spike sorting on chip {chip}", f"{run}. Changed: {', '.join(changes)}" if changes else run)
    for warning in result.warnings:
        page.warning(f"{warning[:1].upper()}{warning[1:]}.")
    return page


def _changes(chip: Chip) -> list[str]:
    """List the keys in which a chip differs from the shipped card whose name it bears."""
    if chip.name not in shipped_files("models"):
        return []
    own, card = (dotted_values(one.model_dump()) for one in (chip, load_chip(chip.name)))
    changed = {key: value for key, value in own.items() if key not in card or value != card[key]}
    changed.pop("description", None)
    return [key if isinstance(value, dict | tuple) else f"{key}={value}".lower() for key, value in changed.items()]


def _add_accuracy(page: Page, result: SortResult, scores: dict[str, pd.DataFrame], truth: Truth | None) -> None:
    for key, table in scores.items():
        f1 = table["f1"].dropna()
        value = f"{f1.mean():.1f}%" if len(f1) else "No spikes"
        if key == "truth" and truth is not None:
            start_s = truth.start_frame / result.sorting.sampling_frequency
            page.headline("F1 against ground truth", value, f"mean of {len(f1)} units, from {start_s:.4g} s on")
        else:
            stretch = ", from {start_s:.4g} to {stop_s:.4g} s".format(**table.attrs) if table.attrs else ""
            note = f"mean F1 of {len(f1)} units{stretch}" + "; not held out if it gave the templates" * (key == "given")
            page.headline(f"Agreement with {_AGAINST[key]}", value, note)
    note = f"of {result.sorting.get_num_units():,} units"
    if scores.keys() <= {"ideal"}:
        note += "; with no ground truth, accuracy is unknown"
    page.headline("Spikes", f"{len(result.sorting.to_spike_vector()):,}", note)


def _add_cost_headlines(page: Page, cost: Cost) -> None:
    low, high = (with_prefix(power, "W") for power in (cost.low_power_w, cost.high_power_w))
    page.headline("Power, modelled", with_prefix(cost.power_w, "W"), f"{low} to {high} with low and high figures")
    page.headline("Latency, modelled", with_prefix(cost.latency_s, "s"), "from a spike's peak to its label")
    cores = f"{cost.num_cores:,} core{'s' * (cost.num_cores != 1)}, with all circuits"
    page.headline("Area, modelled", f"{cost.area_mm2:.3g} mm²", cores)
    for note in cost.notes:
        page.warning(f"The cost is incomplete: {note}.")
    if not cost.within_tissue_limit:
        page.warning(
            f"As an implant this chip would give off {cost.power_density_w_per_cm2 * 1e3:,.0f} mW/cm², over the usual "
            f"{TISSUE_LIMIT_W_PER_CM2 * 1e3:g} mW/cm² for tissue."
        )


def _add_cells(page: Page, result: SortResult, inspection: Inspection, ranked: pd.DataFrame) -> None:
    """Plot the cells of a few units, spread over ``ranked``, which has the weakest units first."""
    programmed = ranked.index[ranked.index.isin(inspection.units)]
    chosen = programmed[np.unique(np.linspace(0, len(programmed) - 1, _SHOWN_FILTERS).round().astype(int))]
    page.section("Templates and conductances")
    page.figure(
        plot_cells(inspection, np.searchsorted(inspection.units, chosen).tolist(), result.sorting.unit_ids),
        f"{len(chosen)} of {len(programmed)} units, from the weakest to the best. Rows are a unit's largest channels, "
        f"at most {MAX_SHOWN_CHANNELS}, with the peak channel named. "
        + "The rule stores a filter that whitens the noise, not the template. "
        * RULES[result.rule].subtracts_spikes
        + "A weight's conductance is the difference of its two cells, with any slices weighted by "
        "their places. Grey has no cells."
        + " These are the cells as first written."
        * (result.diagnostics["num_writes"] > 1),
    )


def _add_spikes(page: Page, result: SortResult, inspection: Inspection, truth: Truth | None) -> None:
    traces = inspection.traces
    page.section("Scores and spikes")
    page.figure(
        plot_scores(traces, result.sorting, None if truth is None else truth.spikes(traces.segment)),
        f"{len(traces.units)} neighbouring units in a busy stretch, each lane on its own scale. "
        + RULES[result.rule].explanation
        + " A gap is a filter that the gate has left asleep." * bool(np.isnan(traces.scores).any()),
    )
    page.figure(plot_activity(result.sorting, inspection.bounds), "Every unit over the whole recording.")


def _add_units(page: Page, units: pd.DataFrame, references: list[str]) -> None:
    page.section("Quality by unit")
    columns = [f"f1_{key}" for key in references] or ["short_intervals_percent"]
    page.figure(
        plot_quality(units, {column: _HEADINGS[column].removesuffix(" (%)") for column in columns}),
        "F1 = 2TP / (2TP + FP + FN), within 0.4 ms. The weakest unit is first."
        if references
        else "There was no sorting to compare with. Intervals this short are errors: no neuron fires twice so soon.",
    )
    shown = units.rename(columns=_HEADINGS)
    formats = {name: ".1f" for name, column in shown.items() if column.dtype.kind == "f"}
    page.table(shown, f"{UNITS_FILE} holds this table.", formats | {"Unit": str, "Peak channel": str, _SHORT: ".2f"})


def _add_settings(page: Page, result: SortResult) -> None:
    page.section("Settings")
    if result.inspection is None and result.cost is not None:
        page.text("Sort with inspect=True to see the cells, the scores, the floor plan and the cost of each effect.")
    if result.chip.description:
        page.text(f"The card {result.chip.name} says: {result.chip.description}")
    page.code(card_text(result.chip), folded_as="The chip's card, with every key")
    run = {"settings": result.settings, "diagnostics": result.diagnostics, "versions": result.versions}
    page.code(json.dumps(run, indent=2, ensure_ascii=False, default=str), folded_as="The sort's settings and counts")
