"""Score drift tracking on SpikeInterface's drifting recording. docs/drift.md gives the protocol.

python benchmarks/drift.py --seeds 0 1 2
"""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from accuracy import markdown
from spikeinterface.generation import generate_drifting_recording, generate_noise
from spikeinterface.generation.drifting_generator import generate_probe

import xbar_sort
from xbar_sort.chip import Chip
from xbar_sort.chip.cards import load_chip, parse_overrides
from xbar_sort.errors import InputError
from xbar_sort.spikes.scoring import score_units

RATE, NUM_UNITS = 30_000.0, 20
# The generator's own drift starts after a minute, and has a period of 200 s.
STILL_S, DURATION_S = 60.0, 260.0
STILL, FIXED = "no drift, fixed", "drift, fixed"


def score_seed(seed: int, chip: Chip, arguments: argparse.Namespace, scratch: Path) -> Iterator[dict[str, Any]]:
    """A row for each run. The seed makes the recording, and also our chip's random errors."""
    probe = generate_probe(None, "Neuronexus-32")
    # This is the generator's own noise. It is slow to draw, so it is drawn once for all runs.
    noise = generate_noise(probe, RATE, [DURATION_S], noise_levels=(6.0, 8.0), spatial_decay=25.0, seed=seed)
    noise = noise.save(folder=scratch / "noise", progress_bar=False)
    # The generator reads this attribute, which only its own noise has.
    noise.probe = probe
    still, drifting, truth = generate_drifting_recording(
        NUM_UNITS, DURATION_S, RATE, probe=probe, noise=noise, seed=seed
    )
    runs = {STILL: (still, None), FIXED: (drifting, None)}
    for interval_s in arguments.intervals:
        runs[f"drift, tracked every {interval_s:g} s"] = (drifting, interval_s)
        if arguments.track_still:
            runs[f"no drift, tracked every {interval_s:g} s"] = (still, interval_s)
    start = round(STILL_S * RATE)
    for name, (recording, interval_s) in runs.items():
        result = xbar_sort.sort(recording, truth.frame_slice(0, start), chip, seed=seed, track_drift_s=interval_s)
        f1, cost = float(score_units(truth, result.sorting, start)["f1"].mean()), result.cost
        assert cost is not None
        print(f"seed {seed}, {name}: {f1:.2f}", file=sys.stderr)
        yield {
            "run": name,
            "f1": f1,
            "writes": result.diagnostics["num_writes"],
            "power, µW": 1e6 * cost.power_w,
            "of it writing, µW": 1e6 * cost.breakdown["programming"].power_w,
            "area, mm²": cost.area_mm2,
        }


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Means over seeds, and the share of the F1 lost to drift that each tracked run wins back."""
    runs = rows.groupby("run", sort=False)
    table = runs.mean()
    won = 100 * (table["f1"] - table["f1"][FIXED]) / (table["f1"][STILL] - table["f1"][FIXED])
    table.insert(1, "won back, %", won.where(table.index.str.startswith("drift, tracked")))
    table["f1"] = runs["f1"].agg(lambda f1: f"{f1.mean():.1f} ({', '.join(f'{one:.1f}' for one in f1)})")
    return table.rename(columns={"f1": "F1, %"}).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--intervals", nargs="+", type=float, default=[5.0], help="values of track_drift_s")
    parser.add_argument("--track-still", action="store_true", help="also track the recording that has no drift")
    parser.add_argument("--chip", default="default")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="changes that card")
    arguments = parser.parse_args()
    chip, rows = load_chip(arguments.chip, parse_overrides(arguments.set)), []
    warnings.filterwarnings("ignore", "The extractor is not serializable")
    for seed in arguments.seeds:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            rows += score_seed(seed, chip, arguments, Path(scratch))
    print(markdown(summary(pd.DataFrame(rows))))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
