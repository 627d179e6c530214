"""F1 by unit and against bits (Fig. 7), and in software against hardware (Table I)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xbar_sort.chip.cards import load_chip
from xbar_sort.cost.sheet import Cost
from xbar_sort.io.sortings.spike_vectors import build_sorting
from xbar_sort.report.findings import Finding
from xbar_sort.sorting.filters.bank import under_filters
from xbar_sort.sorting.rules.winner_take_all import WINNER_WINDOW_MS, WinnerTakeAll
from xbar_sort.spikes.scoring import score_units
from xbar_sort.studies.papers.shi.cases import Case
from xbar_sort.studies.papers.shi.published import F1_FLOORS, SOURCE, TABLE_I

NUM_CHIPS = 8
BITS = range(1, 9)
SOFTWARE, HARDWARE, QUANTISED = "software", "hardware", "quantised"
_WIDE, _WIRED, _PURSUIT = "wide window", "with wires", "pursuit"
# Accuracy is taken as kept within so many points of the unquantised templates'.
_KEPT_POINTS = 1.0
_WIDE_WINDOW_MS = 1.5
_WIRE_OHM = 1.0


@dataclass(frozen=True, eq=False)
class Accuracy:
    """``scores`` has a row for each run and unit: ``run``, ``bits``, ``seed``, ``unit_id`` and ``f1``.

    ``errors`` are the missed and the extra spikes in software, and ``num_hidden`` the units whose mean spike does
    not reach their threshold there. ``cost`` is that of the paper's chip, whole.
    """

    case: Case
    scores: pd.DataFrame
    errors: tuple[int, int]
    num_hidden: int
    cost: Cost
    warnings: tuple[str, ...]

    def of(self, run: str) -> pd.DataFrame:
        return self.scores[self.scores["run"] == run]

    def mean(self, run: str) -> float:
        return float(self.of(run).groupby("seed")["f1"].mean().mean())


def measure_accuracy(case: Case, seed: int, in_depth: bool) -> Accuracy:
    """Sort in software, on ``NUM_CHIPS`` of the paper's chips, and with matching pursuit on the default chip.

    ``in_depth`` adds runs with quantised weights, with IR drop, and with a wider winner-take-all window.
    """
    ideal, paper, one = load_chip("ideal"), load_chip("shi2022"), range(seed, seed + 1)
    runs = [(SOFTWARE, ideal, "paper", one), (HARDWARE, paper, "paper", range(seed, seed + NUM_CHIPS))]
    if in_depth:
        runs += [(QUANTISED, load_chip(ideal, {"weights.bits": bits}), "paper", one) for bits in BITS]
        wired = load_chip(paper, {"core.row_wire_ohm": _WIRE_OHM, "core.column_wire_ohm": _WIRE_OHM})
        runs.append((_WIRED, wired, "paper", one))
    runs.append((_PURSUIT, load_chip("default"), "pursuit", one))
    results = [(name, result) for name, chip, rule, seeds in runs for result in case.sort(chip, seeds, rule=rule)]
    rows = [(name, result.chip.weights.bits, result.seed, case.f1(result.sorting)) for name, result in results]
    if in_depth:
        rows.append((_WIDE, None, seed, _with_wide_window(case)))
    ids = case.reference.unit_ids.tolist()
    scores = pd.DataFrame([(*row, ids, f1) for *row, f1 in rows], columns=["run", "bits", "seed", "unit_id", "f1"])
    scores = scores.explode(["unit_id", "f1"], ignore_index=True).astype({"f1": float, "bits": "Int64"})
    hardware = next(result for name, result in results if name == HARDWARE)
    assert hardware.cost is not None
    missed, extra = score_units(case.reference, results[0][1].sorting, case.half)[
        ["false_negatives", "false_positives"]
    ].sum()
    return Accuracy(case, scores, (missed, extra), _count_hidden(case), hardware.cost, hardware.warnings)


def _count_hidden(case: Case) -> int:
    """Count the units whose mean spike scores below their threshold.

    A filter is its template divided by that template's norm, so the mean spike scores the norm.
    """
    matcher, rate = case.matcher(load_chip("ideal"), 0), case.recording.sampling_frequency
    bank = matcher.scorer.bank
    norms = np.linalg.norm(under_filters(bank.waveforms, bank.program.chip, rate), axis=(1, 2))
    return int((norms < matcher.decider.score_thresholds()).sum())


def _with_wide_window(case: Case) -> np.ndarray:
    """Return the F1 in software when the winner-take-all window is wider."""
    matcher, setup = case.matcher(load_chip("ideal"), 0), case.setup
    assert isinstance(matcher.decider, WinnerTakeAll)
    decision = replace(matcher.decider, margin=setup.calibration.samples(_WIDE_WINDOW_MS))
    found = replace(matcher, decider=decision).match(case.scored_traces())
    units = setup.units.indices[found.units]
    columns = np.zeros_like(units), found.frames + setup.units.shifts[units] + case.half, units
    rate = case.recording.sampling_frequency
    return case.f1(build_sorting(*columns, unit_ids=setup.units.ids, sampling_frequency=rate, num_segments=1))


def fewest_bits(by_bits: pd.Series, unquantised: float) -> int | None:
    """Return the fewest bits at and above which every mean F1 is near the unquantised one."""
    kept = (by_bits.sort_index(ascending=False) >= unquantised - _KEPT_POINTS).cummin()
    return int(kept.index[kept].min()) if kept.any() else None


def accuracy_findings(accuracy: Accuracy) -> Iterator[Finding]:
    case = accuracy.case

    def row(quantity: str, published: float | str | None, ours: float | str | None, unit: str, reason: str) -> Finding:
        name = f"{case.name}: {quantity}"
        values = {"published": published, "ours": ours}
        return Finding(source=SOURCE, quantity=name, **values, unit=unit, data=case.data, reason=reason)

    (software, hardware), (floor, count) = TABLE_I[case.name], F1_FLOORS[case.name]
    units, chips = accuracy.of(SOFTWARE)["f1"].dropna(), accuracy.of(HARDWARE).groupby("seed")["f1"].mean()
    above = f"{(units > floor).sum()} of {len(units)}"
    yield row(f"units with F1 over {floor}% (Fig. 7)", count, above, "", case.caveat)
    window = f"The paper gives no window for the winner; ours is ±{WINNER_WINDOW_MS:g} ms."
    errors = "Other data, on which {:,} spikes are missed and {:,} are extra.".format(*accuracy.errors)
    if accuracy.num_hidden:
        errors += f" For {accuracy.num_hidden} of the units, the mean spike stays under the 3σ threshold."
    yield row("mean F1 in software (Table I)", software, accuracy.mean(SOFTWARE), "%", f"{errors} {window}")
    spread = f"The mean of {len(chips)} emulated chips, from {chips.min():.2f} to {chips.max():.2f}%."
    assumed = "The paper used measured resistances; ours are drawn from its ranges, taken as ±3σ."
    yield row("mean F1 in hardware (Table I)", hardware, accuracy.mean(HARDWARE), "%", f"{spread} {assumed}")
    loss = accuracy.mean(SOFTWARE) - accuracy.mean(HARDWARE)
    unquantised = "Our software run is unquantised; the paper does not say whether its own is."
    yield row("software less hardware (Table I)", round(software - hardware, 2), loss, "points", unquantised)
    if not accuracy.of(QUANTISED).empty:
        bits = fewest_bits(accuracy.of(QUANTISED).groupby("bits")["f1"].mean(), accuracy.mean(SOFTWARE))
        kept = f"The paper gives no criterion; ours is a mean F1 within {_KEPT_POINTS:g} point of the unquantised one."
        yield row("fewest bits that keep F1 (Fig. 7c)", 4, bits or f"over {BITS[-1]}", "bits", kept)
        wide = f"mean F1 in software, winner within ±{_WIDE_WINDOW_MS:g} ms"
        yield row(wide, None, accuracy.mean(_WIDE), "%", "Shows how much the unstated window matters.")
        wires = f"mean F1 in hardware, with wires of {_WIRE_OHM:g} Ω a cell"
        yield row(wires, None, accuracy.mean(_WIRED), "%", "The paper leaves wires out. The resistance is assumed.")
    yield row(
        "mean F1 of the pursuit rule on the default chip", None, accuracy.mean(_PURSUIT), "%", "Not in the paper."
    )
