"""Score poor chips with and without fine-tuning, beside the ideal chip. docs/fine-tuning.md has the figures.

python benchmarks/fine_tuning.py --data FOLDER --cache FOLDER
"""

import argparse
import os
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd
from accuracy import markdown
from cases import CASES, Case, load_case

import xbar_sort
from xbar_sort.chip import Chip
from xbar_sort.chip.cards import load_chip
from xbar_sort.errors import InputError
from xbar_sort.spikes.scoring import score_units

# Changes to the default card. The poor chips have no copies of their columns, so that training alone is measured.
CHIPS: dict[str, dict[str, Any]] = {
    "imprecise": {"cell.write_noise_siemens": 8e-6, "mapping.max_copies": 1},
    "faulty": {"cell.stuck_on": 0.02, "cell.stuck_off": 0.02, "mapping.max_copies": 1},
    "default": {},
}
# The share that is won back of a smaller loss, in points of F1, would be mostly noise.
_MIN_LOSS = 2.0


def score(case: Case, name: str, chip: Chip, seed: int, fine_tune: bool) -> dict[str, Any]:
    """Mean F1 on the second half, for a sorter that is told only of the first half's spikes."""
    started = time.process_time()
    result = xbar_sort.sort(case.recording, case.first_half, chip=chip, seed=seed, fine_tune=fine_tune)
    cpu_s = time.process_time() - started
    f1 = float(score_units(case.truth, result.sorting, start_frame=case.half_frame)["f1"].mean())
    print(f"seed {seed}, {name}, fine_tune={fine_tune}: {f1:.2f} in {cpu_s:.0f} s", file=sys.stderr)
    return {"chip": name, "fine_tune": fine_tune, "f1": f1, "cpu_s": cpu_s}


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """For each chip, the mean over seeds and each seed's own figure, and the share of its loss won back."""

    def listed(scores: pd.Series) -> str:
        return f"{scores.mean(skipna=False):.2f} ({', '.join(f'{f1:.1f}' for f1 in scores)})"

    ideal, table = rows[rows["chip"] == "ideal"]["f1"].mean(), []
    for name, runs in rows.groupby("chip", sort=False):
        plain, tuned = runs[~runs["fine_tune"]], runs[runs["fine_tune"]]
        line, loss = {"chip": name, "untrained": listed(plain["f1"])}, ideal - plain["f1"].mean()
        if len(tuned):
            share = f"{(tuned['f1'].mean() - plain['f1'].mean()) / loss:.0%}" if loss >= _MIN_LOSS else None
            added = f"{tuned['cpu_s'].mean() - plain['cpu_s'].mean():.0f}"
            line |= {"fine-tuned": listed(tuned["f1"]), "loss": loss, "won back": share, "added CPU s": added}
        table.append(line)
    return pd.DataFrame(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("XBAR_SORT_TEST_DATA") or None
    parser.add_argument("--data", type=Path, default=data, required=data is None, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the simulated sets")
    parser.add_argument("--case", choices=CASES, default="hard")
    parser.add_argument("--chips", nargs="+", choices=CHIPS, default=list(CHIPS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    rows = []
    for seed in arguments.seeds:
        case = load_case(arguments.case, seed, arguments.data, arguments.cache)
        rows.append(score(case, "ideal", load_chip("ideal"), seed, fine_tune=False))
        for name in arguments.chips:
            chip = load_chip("default", CHIPS[name])
            rows += [score(case, name, chip, seed, fine_tune) for fine_tune in (False, True)]
    seeds = ", ".join(map(str, arguments.seeds))
    print(f"\nMean F1 in % on the second half of {arguments.case}; seeds {seeds}.\n")
    print(markdown(summary(pd.DataFrame(rows))))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
