"""Every system's accuracy, modelled power and output rate on one recording."""

import argparse
import warnings
from pathlib import Path

from cases import CASES, load_case
from matplotlib.ticker import EngFormatter

import xbar_sort as xs
from xbar_sort.spikes.scoring import score_units

GATE = {"gate.threshold": 4}
VOLATILE = GATE | {"gate.detector": "volatile"}
CROSSBARS = {
    "Crossbar `shi2022`, the paper's rule": ("shi2022", {}, "paper"),
    "Crossbar `default`": ("default", {}, "pursuit"),
    "The same, comparator gate": ("default", GATE, "pursuit"),
    "The same, volatile gate": ("default", VOLATILE, "pursuit"),
    "The same, 2 ms bins": ("default", VOLATILE | {"gate.bin_ms": 2}, "pursuit"),
    "The same, 10 ms bins": ("default", VOLATILE | {"gate.bin_ms": 10}, "pursuit"),
    "Crossbar `implant`": ("implant", {}, "pursuit"),
}
SENSORS = {
    "Texels": ("texel", "texel"),
    "Texels, four a row": ("texel", "texel-paper"),
    "Single cell": ("single-cell", "single-cell"),
    "Volatile detector": ("volatile", "volatile"),
    "Integrating sensor": ("integrating", "integrating"),
    "Sensor array": ("array", "array"),
    "Software baseline": ("baseline", "baseline"),
}
COLUMNS = ("System", "F1 (%)", "TP / FP by bins (%)", "Cells", "Whole chip", "Output")
GATE_COLUMNS = ("Chip", "Awake (%)", "Detector", "Buffers (mm²)", "Latency")


def shown(value, unit):
    return "–" if value is None else EngFormatter(unit)(float(f"{value:.3g}"))


def crossbar_rows(case, name, card, changes, rule, seed):
    """Its row in the table of systems, and that in the table of gates."""
    result = xs.sort(case.recording, case.first_half, xs.load_chip(card, changes), rule, seed)
    f1, cost = score_units(case.truth, result.sorting, case.half_frame)["f1"].mean(), result.cost
    parts, awake = cost.breakdown, 100 * result.diagnostics["awake_fraction"]
    powers = shown(parts["cells"].power_w, "W"), shown(cost.power_w, "W")
    gate = shown(parts["detector"].power_w or None, "W"), f"{parts['buffers'].area_mm2:.3f}", shown(cost.latency_s, "s")
    return [name, f"{f1:.1f}", "–", *powers, shown(cost.output_bits_per_s, "bit/s")], [name, f"{awake:.1f}", *gate]


def sensor_row(case, name, kind, card, seed):
    templates = case.first_half if kind in ("texel", "single-cell") else None
    figures = xs.sense(kind, case.recording, card, templates=templates, truth=case.truth, seed=seed).figures
    bins = "–" if templates else "{true_positive_percent:.1f} / {false_positive_percent:.1f}".format(**figures)
    power, output = shown(figures.get("power_w"), "W"), shown(figures["output_bits_per_s"], "bit/s")
    return [name, f"{figures['f1_percent']:.1f}", bins, power, "–", output]


def print_table(columns, rows):
    for row in (columns, ["---"] * len(columns), *rows):
        print(f"| {' | '.join(row)} |")
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="The folder of outside data.")
    parser.add_argument("--cache", type=Path, required=True, help="Keeps the simulated sets.")
    parser.add_argument("--case", choices=CASES, default="paper")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xs.XbarWarning)
    case, seed = load_case(arguments.case, arguments.seed, arguments.data, arguments.cache), arguments.seed
    systems, gates = zip(*(crossbar_rows(case, name, *chip, seed) for name, chip in CROSSBARS.items()), strict=True)
    print_table(COLUMNS, [*systems, *(sensor_row(case, name, *sensor, seed) for name, sensor in SENSORS.items())])
    print_table(GATE_COLUMNS, gates[1:-1])


if __name__ == "__main__":
    main()
