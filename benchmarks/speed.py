"""Time `sort` beside wobble, with every converter, on many chips, and at ten times the length.

python benchmarks/speed.py --data FOLDER --cache FOLDER --device cpu --json speed.json
"""

import argparse
import json
import subprocess
import sys
import warnings
from dataclasses import asdict
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from cases import Case, load_case, mean_templates
from quick_wobble import tune_wobble
from spikeinterface.core import BaseSorting, Templates
from timing import clock, record, time_in_turns, timing_parser

import xbar_sort as xs
from xbar_sort.spikes.scoring import score_units

NUM_CHIPS = 32
LENGTH_FACTOR = 10


def race(name: str, arguments: argparse.Namespace) -> dict:
    """Whole calls, calibration included, with the first half's mean waveforms or with its sorting."""
    case = _case(name, arguments)
    templates, found, device = _templates(case), {}, str(arguments.device)
    wobble = tune_wobble(case, templates)
    half_s = case.half_frame / case.recording.sampling_frequency
    sorters = {
        "xbar, templates": lambda: xs.sort(case.recording, templates, device=device, calibration_s=half_s).sorting,
        "xbar, sorting": lambda: xs.sort(case.recording, case.first_half, device=device).sorting,
        "wobble": lambda: wobble.sort(case.recording, templates),
    }
    works = {key: lambda key=key: found.update({key: sorters[key]()}) for key in sorters}
    timings, rows = time_in_turns(works, arguments.device, arguments.repeats), {}
    for key, timing in timings.items():
        rows[key] = row = {**asdict(timing), "f1": _f1(case, found[key])}
        print(
            f"{name}, {key}: {timing.median_s:.2f} s (first {timing.first_s:.1f}), F1 {row['f1']:.2f}, "
            f"{timings['wobble'].median_s / timing.median_s:.2f}× wobble, "
            f"{case.recording.get_total_duration() / timing.median_s:.2f}× real time"
        )
    print(f"  {wobble}")
    return {"rows": rows, "wobble": asdict(wobble)}


def converters(arguments: argparse.Namespace) -> dict:
    """The paper's chip, with an 8-bit ADC on every column pair for each of its 8 input bits."""
    case, chip, found = _case("paper", arguments), xs.load_chip("shi2022", {"adc.bits": 8}), {}

    def work(rule: str) -> None:
        found[rule] = xs.sort(case.recording, case.first_half, chip, rule, device=str(arguments.device)).sorting

    works = {rule: lambda rule=rule: work(rule) for rule in ("paper", "pursuit")}
    rows = {}
    for rule, timing in time_in_turns(works, arguments.device, arguments.repeats).items():
        rows[rule] = {**asdict(timing), "f1": _f1(case, found[rule])}
        print(
            f"shi2022 with every converter, {rule} rule: {timing.median_s:.2f} s, F1 {rows[rule]['f1']:.2f}, "
            f"{case.recording.get_total_duration() / timing.median_s:.2f}× real time"
        )
    return rows


def chips(arguments: argparse.Namespace) -> dict:
    case, device = _case("paper", arguments), str(arguments.device)
    given = case.recording, _templates(case)
    xs.sort(*given, device=device)
    together, _ = clock(lambda: xs.sort_chips(*given, seeds=range(NUM_CHIPS), device=device), arguments.device)
    apart, _ = clock(lambda: [xs.sort(*given, seed=seed, device=device) for seed in range(NUM_CHIPS)], arguments.device)
    print(f"{NUM_CHIPS} chips: {together:.1f} s together and {apart:.1f} s apart, a share of {together / apart:.2f}")
    return {"together_s": together, "apart_s": apart}


def memory(arguments: argparse.Namespace) -> dict:
    """Each length runs in a process of its own. The longer recording is the same file, read again and again."""
    folder, script, rows = arguments.cache / f"wide-{arguments.seed}", Path(__file__).with_name("peak_memory.py"), {}
    with TemporaryDirectory() as scratch:
        sources = {"sorting": folder / "first_half", "templates": Path(scratch, "templates.zarr")}
        _templates(_case("wide", arguments)).to_zarr(sources["templates"])
        for given, factor in product(sources, (1, LENGTH_FACTOR)):
            command = [sys.executable, script, folder, sources[given], factor, arguments.device]
            rows[f"{given}, {factor}"] = row = json.loads(subprocess.check_output([str(part) for part in command]))
            print(f"wide, {given}, {factor}× the length: {row['seconds']:.1f} s, peak {row['peak_gb']:.2f} GB")
    return rows


def start(arguments: argparse.Namespace) -> dict:
    command = [Path(sys.executable).with_name("xbar-sort"), "--help"]
    timing = time_in_turns({"help": lambda: subprocess.check_output(command)}, arguments.device, 5)["help"]
    print(f"xbar-sort --help: {timing.median_s:.2f} s")
    return asdict(timing)


def _case(name: str, arguments: argparse.Namespace) -> Case:
    return load_case(name, arguments.seed, arguments.data, arguments.cache)


def _templates(case: Case) -> Templates:
    return mean_templates(case.recording.frame_slice(0, case.half_frame), case.first_half)


def _f1(case: Case, found: BaseSorting) -> float:
    return float(np.mean(score_units(case.truth, found, start_frame=case.half_frame)["f1"]))


PARTS = {
    "paper": lambda arguments: race("paper", arguments),
    "wide": lambda arguments: race("wide", arguments),
    "converters": converters,
    "chips": chips,
    "memory": memory,
    "help": start,
}


def main() -> None:
    parser = timing_parser(__doc__, repeats=3)
    parser.add_argument("--data", type=Path, required=True, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the sets")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xs.XbarWarning)
    record(arguments, {part: PARTS[part](arguments) for part in arguments.parts})


if __name__ == "__main__":
    main()
