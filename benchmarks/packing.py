"""Our packing beside the schemes of Shi et al. 2022: cores, F1, cost, and the time to compile.

python benchmarks/packing.py --data FOLDER --cache FOLDER [--case wide]

The schemes share one setup of the recording's first half, and are scored on its second.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

from cases import load_case, mean_templates
from timing import clock, record, time_in_turns, timing_parser

import xbar_sort as xs
from xbar_sort.sorting.api.arguments import checked_settings
from xbar_sort.sorting.api.assembly import sort_prepared
from xbar_sort.sorting.pipeline.compilation import compile_sorter
from xbar_sort.sorting.pipeline.setup import set_up
from xbar_sort.spikes.scoring import score_units
from xbar_sort.threads import reproducible_threads

SCHEMES = ("packed", "core-per-channel", "time-multiplexed")


def main(arguments):
    case, device = load_case(arguments.case, arguments.seed, arguments.data, arguments.cache), arguments.device
    templates = mean_templates(case.recording.frame_slice(0, case.half_frame), case.first_half)
    settings, setups, figures = checked_settings(seed=arguments.seed, device=device), [], {}
    truth = case.truth.frame_slice(case.half_frame, None)

    def look():
        setups.append(set_up(case.recording, case.first_half, settings))

    with reproducible_threads():
        figures["setup_s"] = clock(look, device)[0]
        print(f"{arguments.case}, seed {arguments.seed}: the setup took {figures['setup_s']:.1f} s", flush=True)
    print("| scheme | cores | F1 (%) | mm² | µW | keeps up | from templates (s) | from the setup (s) |")
    for scheme in arguments.schemes:
        chip = xs.load_chip("default", {"mapping.scheme": scheme})
        compile_from_setup = partial(compile_sorter, setups[0], settings.changed(chip=chip))
        bare = time_in_turns({"": partial(xs.compile_templates, templates, chip)}, device, arguments.repeats)[""]
        with reproducible_threads():
            from_setup = time_in_turns({"": compile_from_setup}, device, arguments.repeats)[""]
            second_half = replace(setups[0], recording=setups[0].recording.frame_slice(case.half_frame, None))
            (result,) = sort_prepared(second_half, compile_from_setup(), settings, [settings.seed])
        f1, cost = float(score_units(truth, result.sorting)["f1"].mean()), result.cost
        figures[scheme] = {"f1": f1, "cost": cost.to_dict(), "bare": vars(bare), "from_setup": vars(from_setup)}
        print(
            f"| {scheme} | {cost.num_cores} | {f1:.2f} | {cost.area_mm2:.3g} | {cost.power_w * 1e6:.4g} | "
            f"{'yes' if cost.keeps_up else 'no'} | {bare.median_s:.2f} | {from_setup.median_s:.2f} |",
            flush=True,
        )
    record(arguments, figures)


if __name__ == "__main__":
    parser = timing_parser(__doc__, repeats=1)
    parser.add_argument("--data", type=Path, required=True, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the simulated sets")
    parser.add_argument("--case", choices=("wide", "paper", "hard"), default="wide")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--schemes", nargs="+", choices=SCHEMES, default=SCHEMES)
    main(parser.parse_args())
