"""Score xbar_sort beside wobble and circus-omp. docs/datasets.md gives the protocol.

python benchmarks/accuracy.py --data FOLDER --cache FOLDER --json scores.json
"""

import argparse
import json
import math
import os
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from cases import CASES, SEEDED_CASES, Case, load_case, mean_templates
from locust import check_locust
from peer_cache import cached_peer
from peers import PEERS
from spikeinterface.core import BaseSorting

import xbar_sort
from xbar_sort.chip import Chip
from xbar_sort.chip.cards import load_chip, parse_overrides
from xbar_sort.errors import InputError
from xbar_sort.io.output.versions import package_versions
from xbar_sort.spikes.scoring import score_units

OURS = ("xbar", "xbar-templates", "xbar-ideal", "xbar-paper-rule")
_FIXED_CARDS = {"xbar-ideal": "ideal", "xbar-paper-rule": "shi2022"}


def run_ours(method: str, case: Case, chip: Chip, seed: int) -> tuple[BaseSorting, dict[str, Any]]:
    """The spikes of one of `OURS`, which is told only of the first half's."""
    recording, given = case.recording, case.first_half
    options: dict[str, Any] = {"rule": "paper" if method == "xbar-paper-rule" else "pursuit"}
    if method == "xbar-templates":
        given = mean_templates(recording.frame_slice(0, case.half_frame), given)
        options["calibration_s"] = case.half_frame / recording.sampling_frequency
    result = xbar_sort.sort(recording, given, chip=chip, seed=seed, **options)
    return result.sorting, {**options, "diagnostics": result.diagnostics, "warnings": result.warnings}


def score_cases(arguments: argparse.Namespace, chips: dict[str, Chip]) -> list[dict[str, Any]]:
    """A row for each case, seed and method. The seed makes the case, and also our chip's random errors."""
    rows = []
    for name in (name for name in arguments.cases if name in CASES):
        for seed in arguments.seeds:
            case = load_case(name, seed, arguments.data, arguments.cache)
            for method in arguments.methods:
                if method in PEERS:
                    found, details = cached_peer(method, case.recording, case.first_half, arguments.cache)
                else:
                    found, details = run_ours(method, case, chips[method], seed)
                units = score_units(case.truth, found, start_frame=case.half_frame)
                f1 = float(units["f1"].mean())
                print(f"{name}, seed {seed}, {method}: {f1:.2f}", file=sys.stderr)
                by_unit = json.loads(units.to_json(orient="index"))
                rows.append({"case": name, "seed": seed, "method": method, "f1": f1, **details, "units": by_unit})
    return rows


def score_table(rows: list[dict[str, Any]], labels: dict[str, str]) -> pd.DataFrame:
    """Methods by cases: the mean over seeds, then each seed's own figure."""
    table: dict[str, dict[str, str]] = {}
    for (method, case), scores in pd.DataFrame(rows).groupby(["method", "case"], sort=False)["f1"]:
        cell = f"{scores.mean(skipna=False):.2f}"
        if len(scores) > 1 and (case in SEEDED_CASES or method in OURS):
            cell += f" ({', '.join(f'{score:.1f}' for score in scores)})"
        table.setdefault(method, {"method": labels.get(method, method)})[case] = cell
    return pd.DataFrame(table.values())


def markdown(table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return ""
        return f"{value:.2f}" if isinstance(value, float) else str(value)

    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(cell(value) for value in line)} |" for line in lines)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("XBAR_SORT_TEST_DATA") or None
    cases, methods = (*CASES, "locust"), (*OURS, *PEERS)
    parser.add_argument("--data", type=Path, default=data, required=data is None, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the sets and the peers' spikes")
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--chip", default="default", help="the card for xbar, xbar-templates and locust")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="changes that card")
    parser.add_argument("--json", type=Path, help="a new file for every figure, with the chips and versions")
    arguments = parser.parse_args()
    if arguments.json and (arguments.json.exists() or not arguments.json.parent.is_dir()):
        parser.error(f"--json {arguments.json} must be a new file in an existing folder")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    chips, labels = {}, {}
    for method in (method for method in OURS if method in arguments.methods):
        card, changes = (_FIXED_CARDS[method], []) if method in _FIXED_CARDS else (arguments.chip, arguments.set)
        chips[method] = load_chip(card, parse_overrides(changes))
        labels[method] = f"{method} ({', '.join([card, *changes])})"
    report: dict[str, Any] = {
        "versions": package_versions("MEArec"),
        "chips": {method: chip.model_dump(mode="json") for method, chip in chips.items()},
    }
    if "locust" in arguments.cases:
        report["chips"]["locust"] = load_chip(arguments.chip, parse_overrides(arguments.set)).model_dump(mode="json")
        changes = [f"--set={change}" for change in arguments.set]
        report["locust"] = check_locust(
            arguments.data, [f"--chip={arguments.chip}", f"--seed={arguments.seeds[0]}", *changes]
        )
        print(markdown(pd.DataFrame(report["locust"])) if report["locust"] else "No locust unit is large enough.")
    report["scores"] = score_cases(arguments, chips)
    if report["scores"]:
        print(f"\nMean F1 in % on the second half; seeds {', '.join(map(str, arguments.seeds))}.\n")
        print(markdown(score_table(report["scores"], labels)))
    if arguments.json:
        arguments.json.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
