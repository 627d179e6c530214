"""What a sweep leaves for people to read: its tables, plots and page."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from xbar_sort.cost.sheet import with_prefix
from xbar_sort.io.output.folders import add_file
from xbar_sort.io.output.spreadsheets import write_csv
from xbar_sort.report.page import PAGE_FILE, Page
from xbar_sort.report.style import png_bytes
from xbar_sort.studies.sweep.grid import describe, label_text
from xbar_sort.studies.sweep.plots import panels, plot_accuracy, plot_cost, plot_units
from xbar_sort.studies.sweep.result import SweepResult

MAX_PANELS = 8
_MAX_WARNINGS = 12
_DPI = 150


def write_outputs(result: SweepResult, folder: Path) -> None:
    """Write the sweep's tables, and then its plots and page. Each file appears whole or not at all."""
    for name, table in (("table", result.table), ("points", result.points), ("summary", result.summary)):
        with add_file(folder, f"{name}.csv") as draft:
            write_csv(table, draft)
    page = _opening(result)
    if result.summary["num_chips"].any():
        _add_plots(page, result, folder)
    page.section("Settings")
    page.table(readable_summary(result), "summary.csv has these in full, and table.csv each unit of each chip.")
    page.section("Method")
    manifest = result.manifest
    page.text(
        f"Templates and calibration come from the first half of {manifest.data}. F1 is the mean over units on the "
        f"second half, within 0.4 ms. Every setting runs on the chips of seeds {manifest.seeds[0]} to "
        f"{manifest.seeds[-1]}. The intervals cover the spread between chips on this one recording, and not that "
        "between recordings. Costs are modelled."
    )
    page.text(f"The first setting sorts with {describe(manifest.first_options)}.")
    page.code(manifest.first_card, folded_as="The first setting's chip")
    with add_file(folder, PAGE_FILE) as draft:
        page.write(draft)


def readable_summary(result: SweepResult) -> pd.DataFrame:
    """Format the summary's main columns as text, for a page or a terminal."""
    summary = result.summary

    def shown(name: str, style: str) -> pd.Series:
        return summary[name].map(lambda value: "–" if pd.isna(value) else format(value, style))

    def with_interval(name: str, style: str) -> pd.Series:
        interval = " (" + shown(f"{name}_low", style) + " to " + shown(f"{name}_high", style) + ")"
        return shown(name, style) + interval.where(summary[f"{name}_low"].notna(), "")

    columns = {name: values.map(label_text) for name, values in result.settings.items()}
    columns |= {
        "chips": shown("num_chips", "g"),
        "F1 (%)": with_interval("f1", ".1f"),
        "worst": shown("f1_worst", ".1f"),
        "yield (%)": with_interval("yield", ".0f"),
        "power": summary["power_w"].map(lambda value: "–" if pd.isna(value) else with_prefix(value, "W")),
        "area (mm²)": shown("area_mm2", ".3g"),
    }
    if not summary["keeps_up"].fillna(True).all():
        columns["keeps up"] = summary["keeps_up"].astype(object).map({True: "yes", False: "NO"}).fillna("–")
    return pd.DataFrame(columns)


def _opening(result: SweepResult) -> Page:
    manifest, summary = result.manifest, result.summary
    data = f"{manifest.duration_s:.4g} s, {manifest.num_channels} channels, {len(manifest.unit_ids)} units"
    page = Page(f"Sweep: {manifest.name}", f"{manifest.description} Data: {manifest.data} ({data}).".strip())
    page.headline(
        "Points",
        f"{summary['num_chips'].sum():,} of {result.num_points:,}",
        f"{len(summary)} settings × {len(manifest.seeds)} chips",
    )
    # A chip that cannot follow the samples would not reach its F1.
    usable = summary[summary["f1"].notna() & summary["keeps_up"].fillna(True)]
    if len(usable):
        best = usable["f1"].idxmax()
        page.headline("Best mean F1", f"{summary['f1'][best]:.1f}%", describe(manifest.settings[best]))
    powers = usable["power_w"][(usable["yield"] == 100) & (usable["num_failed"] == 0)].dropna()
    if len(powers):
        note = f"Modelled. {describe(manifest.settings[powers.idxmin()])}"
        page.headline(f"Least power with all chips at {manifest.yield_f1:g}%", with_prefix(powers.min(), "W"), note)
    for warning in result.warnings[:_MAX_WARNINGS]:
        page.warning(warning)
    if len(result.warnings) > _MAX_WARNINGS:
        page.warning(f"{len(result.warnings) - _MAX_WARNINGS} more kinds of warning are in points.csv")
    return page


def _add_plots(page: Page, result: SweepResult, folder: Path) -> None:
    def add(name: str, figure: Figure, caption: str) -> None:
        with add_file(folder, f"{name}.png") as draft:
            draft.write_bytes(png_bytes(figure, _DPI))
        page.figure(figure, caption)

    every = panels(result)
    shown = {f"-{number}" * (len(every) > 1): panel for number, panel in enumerate(every[:MAX_PANELS], 1)}
    page.section("Accuracy and yield")
    if len(every) > MAX_PANELS:
        page.text(f"These are the first {MAX_PANELS} of {len(every)} plots. The tables have every setting.")
    for suffix, panel in shown.items():
        caption = "Bands: 95% confidence intervals over chips. Small dots: single chips. Dotted: the F1 of the yield."
        add(f"accuracy{suffix}", plot_accuracy(result, panel), caption)
    page.section("Cost")
    for suffix, panel in shown.items():
        add(f"cost{suffix}", plot_cost(result, panel), "Modelled, for the whole chip, as means over chips.")
    page.section("Units")
    add("units", plot_units(result), "Each unit's F1, as a mean over chips. White: no score.")
