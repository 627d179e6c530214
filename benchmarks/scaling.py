"""Plot the time of `sort` against channels, units and length, beside wobble, on simulated recordings.

python benchmarks/scaling.py --device cpu --plot scaling.png --json scaling.json
"""

import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import torch
from cases import Case, mean_templates
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from quick_wobble import Wobble, tune_wobble
from spikeinterface.core import NumpyRecording, Templates, generate_ground_truth_recording
from timing import clock, record, timing_parser

import xbar_sort as xs


@dataclass(frozen=True)
class Size:
    channels: int = 32
    units: int = 12
    seconds: int = 10


AXES = {"channels": (8, 32, 128), "units": (3, 12, 48), "seconds": (5, 10, 40)}


def simulate(size: Size) -> tuple[Case, Templates]:
    recording, truth = generate_ground_truth_recording(
        durations=[size.seconds], sampling_frequency=30000.0, num_channels=size.channels, num_units=size.units, seed=0
    )
    stored = NumpyRecording(recording.get_traces(), recording.sampling_frequency, channel_ids=recording.channel_ids)
    stored.set_probe(recording.get_probe())
    case = Case(stored, truth)
    return case, mean_templates(stored.frame_slice(0, case.half_frame), case.first_half)


def seconds_at(size: Size, wobble: Wobble, device: torch.device) -> dict[str, float]:
    case, templates = simulate(size)
    return {
        "xbar_sort": clock(lambda: xs.sort(case.recording, templates, device=str(device)), device)[0],
        "wobble": clock(lambda: wobble.sort(case.recording, templates), device)[0],
    }


def plot(times: dict[Size, dict[str, float]], path: Path) -> None:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, len(AXES), sharey=True)
    for panel, (name, values) in zip(panels, AXES.items(), strict=True):
        for sorter in times[Size()]:
            panel.loglog(values, [times[replace(Size(), **{name: v})][sorter] for v in values], "o-", label=sorter)
        panel.set_xticks(values, map(str, values))
        panel.set_xlabel(name)
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.3, which="both", axis="y")
    panels[0].set_ylabel("time of a call (s)")
    panels[0].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = timing_parser(__doc__)
    parser.add_argument("--plot", type=Path, required=True, help="the picture to write")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xs.XbarWarning)
    wobble = tune_wobble(*simulate(Size()))
    seconds_at(Size(), wobble, arguments.device)
    sizes = dict.fromkeys(replace(Size(), **{name: value}) for name, values in AXES.items() for value in values)
    times = {size: seconds_at(size, wobble, arguments.device) for size in sizes}
    rows = [{**asdict(size), **seconds} for size, seconds in times.items()]
    print(*rows, sep="\n")
    plot(times, arguments.plot)
    record(arguments, {"rows": rows, "wobble": asdict(wobble)})


if __name__ == "__main__":
    main()
