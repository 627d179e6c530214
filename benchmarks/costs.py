"""The figures of docs/cost.md: the paper's table, cell energy beside ngspice, and estimates beside runs.

Run as ``python benchmarks/costs.py --data DATA --cache CACHE [paper] [ngspice] [runs]``.
With no section named, all of them run.
"""

import argparse
import itertools
import os
import time
from pathlib import Path

import numpy as np
from cases import load_case, mean_templates
from shared_with_tests import costed_chips

import xbar_sort as xs
from xbar_sort.cost.paper_accounting import paper_accounting, paper_table
from xbar_sort.io.datasets.folder import spikes_before
from xbar_sort.sorting.rules.winner_take_all import paper_filters

SMALL = {"mapping.window_ms": 1.0, "mapping.max_channels": 4, "inputs.bits": 5, "adc.bits": 5}
RUNS = (
    ("paper", {}),
    ("paper", {"gate.threshold": 4.0}),
    ("paper", {"gate.threshold": 4.5, **SMALL}),
    ("hard", {}),
    ("hard", {"gate.threshold": 3.5, "mapping.max_channels": 8}),
)
RUN_S = 15


def paper(data, cache):
    chip = xs.load_chip("shi2022")
    for seed in range(3):
        case = load_case("paper", seed, data, cache)
        templates = mean_templates(case.recording, case.first_half)
        waveforms = templates.templates_array
        filters, top = paper_filters(waveforms, chip.weights.bits)
        cut = slice(templates.nbefore - 10, templates.nbefore + 20)
        levels, snippets = (
            part[:, cut].transpose(0, 2, 1) for part in (filters / top, waveforms / np.abs(waveforms).max())
        )
        largest = np.arange(len(levels)), np.abs(snippets).max(axis=2).argmax(axis=1)
        row = paper_accounting(chip, levels[largest], snippets[largest], seed)
        print(f"seed {seed}, each unit on its largest channel\n{paper_table(row)}")
        each = [paper_accounting(chip, [a], [b], seed) for a, b in zip(levels[largest], snippets[largest], strict=True)]
        every = paper_accounting(chip, levels.reshape(-1, 30), snippets.reshape(-1, 30), seed)
        powers = [1e3 * one.power_w for one in each]
        print(f"  units: {min(powers):.2f} to {max(powers):.2f} mW; all channels: {1e3 * every.power_w:.2f} mW")


def ngspice(data, cache):
    errors = []
    for encoding, idle, (card, ohm) in itertools.product(
        ("amplitude", "pulse-width", "bit-serial"),
        ("isolated", "grounded", "floating"),
        (("default", 0.0), ("default", 1.0), ("default", 20.0), ("shi2022", 1.0)),
    ):
        keys = {"inputs.encoding": encoding, "core.idle_lines": idle, "core.rows": 48, "core.columns": 32}
        keys |= {"core.row_wire_ohm": ohm, "core.column_wire_ohm": ohm, "mapping.scheme": "time-multiplexed"}
        errors.append(_energy_error(costed_chips.build(keys, (2, 2, 40), card), 1))
    print(f"{len(errors)} shared 48 × 32 cores: the largest error is {np.abs(errors).max():.3%}")
    print(f"a default block of 240 × 24: {_energy_error(costed_chips.build({}, (12, 8, 90)), 2):+.3%}")


def _energy_error(built, block):
    drive = np.random.default_rng(0).normal(0.1, 0.3, len(built[0].blocks[block].taps)).clip(-1, 1)
    ours, spice = costed_chips.read_both_ways(*built, block, drive)
    return sum(ours) / spice["energy_j"] - 1


def runs(data, cache):
    for name, keys in RUNS:
        case = load_case(name, 0, data, cache)
        frames = round(RUN_S * case.recording.sampling_frequency)
        recording, truth = case.recording.frame_slice(0, frames), spikes_before(case.truth, frames - 1000)
        chip = xs.load_chip("default", keys)
        result, program = xs.sort(recording, truth, chip), xs.compile_templates(truth, chip, recording=recording)
        start = time.perf_counter()
        cost = result.reprice({}).cost
        print(f"{name} {keys}, priced in {time.perf_counter() - start:.2f} s\n{cost.summary()}")
        if program.num_background_units:
            print("  no estimate: the rates of the background units are not known here")
            continue
        guess = program.cost(cost.num_spikes / cost.duration_s / len(program.unit_ids))
        print(f"  estimate, less leakage: {guess.dynamic_power_w / cost.dynamic_power_w - 1:+.1%}", flush=True)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (paper, ngspice, runs)}
    parser = argparse.ArgumentParser(description=__doc__)
    folder = os.environ.get("XBAR_SORT_TEST_DATA") or None
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    parser.add_argument("--data", type=Path, default=folder, required=folder is None, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the simulated sets")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {unknown.pop()}")
    for section in arguments.sections or sections:
        sections[section](arguments.data, arguments.cache)
