"""The ablation section of a sort's page, which says which non-ideality ("effect") costs the most accuracy."""

import pandas as pd

from xbar_sort.report.chip_plots import plot_effects
from xbar_sort.report.page import Page
from xbar_sort.sorting.diagnostics.ablation import IDEAL, TOGETHER, Ablation
from xbar_sort.spikes.trains import Spikes

# Two counts of errors differ if they are this many Poisson standard deviations apart.
_DEVIATIONS = 2


def costliest(table: pd.DataFrame) -> list[str]:
    """List the non-ideality that costs the most F1, and those that chance cannot tell from it.

    ``table`` is an `Ablation.table`. The list is empty if none adds significantly many errors.
    """
    single = table.drop([IDEAL, TOGETHER]).sort_values("f1_lost", ascending=False, kind="stable")
    baselines = single["errors"] - single["errors_added"]
    variances = single["errors"] + baselines
    clear = single[(single["errors_added"] > _DEVIATIONS * variances**0.5) & (single["f1_lost"] > 0)]
    if clear.empty:
        return []
    first = clear.index[0]
    # Effects on one baseline differ by their own errors alone.
    spread = (variances[first] + variances).where(
        single["baseline"] != single["baseline"][first], single["errors"][first] + single["errors"]
    )
    close = single["errors_added"][first] - single["errors_added"] <= _DEVIATIONS * spread**0.5
    return [first, *(name for name in single.index[close & (single["errors_added"] > 0)] if name != first)]


def add_effects(page: Page, effects: Ablation, truth: Spikes | None) -> None:
    """Add the ablation's headline and section. ``truth`` has the true spikes of the excerpt's segment, if known."""
    table = effects.table(truth)
    count, against = int(table["spikes"].iloc[0]), "the ideal chip's" if truth is None else "the true"
    page.section("What costs accuracy")
    if not count:
        page.text(f"The excerpt holds none of {against} spikes, so no loss could be measured.")
        return
    worst, lost = costliest(table), table["f1_lost"]
    where = "on an excerpt" + f" of {len(effects.units)} units" * (not effects.is_whole_chip)
    if worst:
        rivals = f" The excerpt cannot tell it from: {', '.join(worst[1:])}." * (len(worst) > 1)
        verdict = f"Costliest effect: {worst[0]}, with {lost[worst[0]]:.1f} points of F1.{rivals}"
        note = f"{lost[worst[0]]:.1f} points of F1 {where}" + ", with others close" * (len(worst) > 1)
        page.headline("Costliest effect", worst[0], note)
    else:
        errors = table["score_error"].drop([IDEAL, TOGETHER])
        verdict = "No single effect costs more than chance could explain."
        verdict += f" The largest error of the scores: {errors.idxmax()}." if errors.max() >= 0.005 else ""
        page.headline("Costliest effect", "None stands out", f"all together: {lost[TOGETHER]:z.1f} points {where}")
    ideal, together = table["f1"][[IDEAL, TOGETHER]]
    whole = "agrees with the ideal one to an F1 of" if truth is None else f"takes F1 from the ideal {ideal:.1f}% to"
    page.text(f"{verdict} With every effect, the chip {whole} {together:.1f}% on the excerpt.")
    shown = table.drop(IDEAL).sort_values(["f1_lost", "score_error"], ascending=False, kind="stable")
    shown = pd.concat([shown.drop(TOGETHER), shown.loc[[TOGETHER]]])
    part = (
        ""
        if effects.is_whole_chip
        else f" Only {len(effects.units)} neighbouring units were tried, in their places on the cores, with the other "
        "units' spikes subtracted and their columns left out."
    )
    page.figure(
        plot_effects(shown, worst[0] if worst else None),
        f"F1 over {count:,} spikes, against {against}, from {effects.start / effects.rate:.1f} to "
        f"{effects.stop / effects.rate:.1f} s on one instance of the chip.{part} Stored weights (rounded, and trimmed "
        "or tuned if the chip does so) are set against the ideal chip, and input bits are added to those. Every other "
        "effect is added to both on its own, so the losses need not add up.",
    )
