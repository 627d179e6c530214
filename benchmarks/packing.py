"""Our packing beside the schemes of Shi et al. 2022: cores, F1, cost, and the time to compile.

python benchmarks/packing.py --data FOLDER --cache FOLDER [--case wide]

The schemes share one survey of the recording's first half, and are scored on its second.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

from cases import load_case, mean_templates
from timing import clock, record, time_in_turns, timing_parser

import xbar_sort as xs
from xbar_sort.sorting.api.assembly import make_result
from xbar_sort.sorting.pipeline.arguments import Request
from xbar_sort.sorting.pipeline.run import run_chips
from xbar_sort.sorting.pipeline.setup import prepare_surveyed, survey
from xbar_sort.spikes.scoring import score_units
from xbar_sort.threads import reproducible_threads

SCHEMES = ("packed", "core-per-channel", "time-multiplexed")


def main(arguments):
    case, device = load_case(arguments.case, arguments.seed, arguments.data, arguments.cache), arguments.device
    templates = mean_templates(case.recording.frame_slice(0, case.half_frame), case.first_half)
    request = Request.checked(case.recording, case.first_half, seed=arguments.seed, device=device)
    settings, surveys, figures = request.settings, [], {}
    truth = case.truth.frame_slice(case.half_frame, None)

    def look():
        surveys.append(survey(case.recording, case.first_half, request.chip, settings, device))

    with reproducible_threads():
        figures["survey_s"] = clock(look, device)[0]
        print(f"{arguments.case}, seed {arguments.seed}: the survey took {figures['survey_s']:.1f} s", flush=True)
    print("| scheme | cores | F1 (%) | mm² | µW | keeps up | from templates (s) | from the survey (s) |")
    for scheme in arguments.schemes:
        chip = xs.load_chip("default", {"mapping.scheme": scheme})
        compile_surveyed = partial(prepare_surveyed, surveys[0], chip, settings, device)
        bare = time_in_turns({"": partial(xs.compile_templates, templates, chip)}, device, arguments.repeats)[""]
        with reproducible_threads():
            surveyed = time_in_turns({"": compile_surveyed}, device, arguments.repeats)[""]
            prepared = compile_surveyed()
            prepared = replace(prepared, recording=prepared.recording.frame_slice(case.half_frame, None))
            (ledger,) = run_chips(prepared, settings, [settings.seed], device, lambda _: None)
            result = make_result(request, prepared, settings.seed, ledger)
        f1, cost = float(score_units(truth, result.sorting)["f1"].mean()), result.cost
        figures[scheme] = {"f1": f1, "cost": cost.to_dict(), "bare": vars(bare), "surveyed": vars(surveyed)}
        print(
            f"| {scheme} | {cost.num_cores} | {f1:.2f} | {cost.area_mm2:.3g} | {cost.power_w * 1e6:.4g} | "
            f"{'yes' if cost.keeps_up else 'no'} | {bare.median_s:.2f} | {surveyed.median_s:.2f} |",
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
