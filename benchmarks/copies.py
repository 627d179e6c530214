"""What copies of columns win on units that look alike, and what they cost, over several default chips."""

import argparse
from pathlib import Path

import numpy as np
from cases import CASES, load_case

import xbar_sort
from xbar_sort.spikes.scoring import score_units

CHIPS = {
    "ideal": xbar_sort.load_chip("ideal"),
    "no copies": xbar_sort.load_chip("default", {"mapping.max_copies": 1}),
    "default": xbar_sort.load_chip("default"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of outside data")
    parser.add_argument("--cache", type=Path, required=True, help="where simulated sets are kept")
    parser.add_argument("--cases", nargs="+", choices=(*CASES, "isolated"), default=["look_alike", "isolated"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="one for each recording")
    parser.add_argument("--chips", type=int, default=8, help="instances of the chip for each recording")
    arguments = parser.parse_args()
    print("| Case | Seed | Chip | Mean F1, % | Worst chip | Power, µW | Area, mm² |\n" + "|---" * 7 + "|")
    for name in arguments.cases:
        for seed in arguments.seeds:
            case = load_case(name, seed, arguments.data, arguments.cache)
            for label, chip in CHIPS.items():
                seeds = range(1 if label == "ideal" else arguments.chips)
                results = xbar_sort.sort_chips(case.recording, case.first_half, chip=chip, seeds=seeds)
                f1 = [score_units(case.truth, result.sorting, case.half_frame)["f1"].mean() for result in results]
                cost = results[0].cost
                price = f"{1e6 * cost.power_w:.3g} | {cost.area_mm2:.3g}" if cost and label != "ideal" else " | "
                print(f"| {name} | {seed} | {label} | {np.mean(f1):.1f} | {min(f1):.1f} | {price} |", flush=True)


if __name__ == "__main__":
    main()
