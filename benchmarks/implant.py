"""A chip's F1 and modelled power for a channel on the standard sets, with the low and the high circuit figures.

Run as ``python benchmarks/implant.py --data DATA --cache CACHE [--chip CARD]``.
"""

import argparse
import warnings
from pathlib import Path

from cases import load_case

import xbar_sort as xs
from xbar_sort.spikes.scoring import score_units

# The simulated sets come filtered, so the chip has a band-pass only where it is asked for.
RUNS = (
    *((name, seed, "auto") for name in ("paper", "hard") for seed in range(3)),
    ("paper", 0, "on"),
)
COLUMNS = ("Set", "Seed", "F1 (%)", "Less leakage", "With leakage", "Low figures", "High figures", "mm²")


def row(case, chip, seed, band_pass):
    result = xs.sort(case.recording, case.first_half, chip, seed=seed, band_pass=band_pass)
    f1, cost = score_units(case.truth, result.sorting, case.half_frame)["f1"].mean(), result.cost
    nominal, low, high = (
        [f"{1e6 * watts / cost.num_channels:#.3g}" for watts in (power - leakage, power)]
        for power, leakage in (
            (cost.power_w, cost.leakage_w),
            (cost.low_power_w, cost.low_leakage_w),
            (cost.high_power_w, cost.high_leakage_w),
        )
    )
    return [f"{f1:.2f}", *nominal, " / ".join(low), " / ".join(high), f"{cost.area_per_channel_mm2:#.2g}"]


def main(data, cache, chip):
    warnings.simplefilter("ignore", xs.XbarWarning)
    print("Power in µW, and area, for a channel. The low and the high figures are less / with leakage.\n")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for name, seed, band_pass in RUNS:
        label = f"`{name}`" + ", band-passed" * (band_pass == "on")
        cells = row(load_case(name, seed, data, cache), chip, seed, band_pass)
        print(f"| {label} | {seed} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the simulated sets")
    parser.add_argument("--chip", default="implant", help="a card's name, or a TOML file")
    main(**vars(parser.parse_args()))
