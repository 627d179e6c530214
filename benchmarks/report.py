"""The figures of docs/report.md and docs/reproduce.md.

time       what the report adds to a sort
excerpt    each effect's loss on the report's excerpt, beside its loss in sorts of the whole recording
reproduce  the time of ``xbar-sort reproduce``, without and with the MEArec library
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pandas as pd
from cases import load_case
from timing import clock, record, timing_parser

import xbar_sort as xs
from xbar_sort.report.truth import Truth
from xbar_sort.sorting.diagnostics.ablation import without_effects
from xbar_sort.spikes.scoring import score_units

# Two large faults and a small one, beside the default chip's own.
FAULTS = {"adc.bits": 4, "cell.stuck_on": 0.002, "gate.threshold": 4.0}
COMPARED = ("Gate", "ADC", "Stuck cells", "Cell drift")


def timed(arguments, scratch):
    figures, device = {}, arguments.device
    for name in arguments.cases:
        case = load_case(name, arguments.seed, arguments.data, arguments.cache)
        sort = partial(xs.sort, case.recording, case.first_half, device=str(device))
        result = sort(inspect=True)
        works = {
            "sort": sort,
            "sort and inspect": partial(sort, inspect=True),
            "draw": partial(xs.write_report, result, scratch / name),
        }
        figures[name] = {step: round(clock(work, device)[0], 1) for step, work in works.items()}
        figures[name]["page in MB"] = round((scratch / name / "report.html").stat().st_size / 1e6, 2)
        print(name, figures[name])
    return figures


def excerpt(arguments, scratch):
    case, chip = load_case("hard", arguments.seed, arguments.data, arguments.cache), xs.load_chip("default", FAULTS)
    sort = partial(xs.sort, case.recording, case.first_half, device=str(arguments.device))

    def f1(chip):
        counts = score_units(case.truth, sort(chip).sorting, case.half_frame).sum()
        twice = 2 * counts["true_positives"]
        return 100 * twice / (twice + counts["false_positives"] + counts["false_negatives"])

    result, exact = sort(chip, inspect=True), f1(without_effects(chip))
    effects, truth = result.inspection.effects, Truth.scored(case.truth, result.sorting, case.half_frame)
    losses = {
        "excerpt, against the ideal chip": effects.table()["f1_lost"],
        "excerpt, against the truth": effects.table(truth.spikes(0))["f1_lost"],
        "second half, against the truth": {name: exact - f1(without_effects(chip, but=name)) for name in COMPARED},
    }
    table = pd.DataFrame(losses).loc[list(COMPARED)].round(1)
    print(table.to_string())
    return table.to_dict()


def reproduce(arguments, scratch):
    figures, library = {}, arguments.data / "mearec_neuronexus32" / "templates.h5"
    for name, options in {"simulated": [], "library": ["--library", library]}.items():
        start = time.perf_counter()
        command = [sys.executable, "-m", "xbar_sort.cli", "reproduce", "--out", scratch / name, *options]
        subprocess.run(command, check=True)
        figures[name] = round(time.perf_counter() - start)
        print(f"{name}: {figures[name]} s")
    return figures


if __name__ == "__main__":
    sections, data = {"time": timed, "excerpt": excerpt, "reproduce": reproduce}, os.environ.get("XBAR_SORT_TEST_DATA")
    parser = timing_parser(__doc__)
    parser.add_argument("sections", nargs="+", choices=sections)
    parser.add_argument("--data", type=Path, default=data, required=data is None, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the simulated sets")
    parser.add_argument("--cases", nargs="+", default=["paper", "wide"], help="the sets that are timed")
    parser.add_argument("--seed", type=int, default=0, help="of the sets")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        record(arguments, {name: sections[name](arguments, Path(scratch)) for name in arguments.sections})
