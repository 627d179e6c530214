"""A program's estimated cost beside that of its run, compiled with and without the recording.

Run as ``python benchmarks/forecast.py --data DATA --cache CACHE``.
"""

import argparse
from pathlib import Path

from cases import load_case, mean_templates

import xbar_sort as xs
from xbar_sort.io.datasets.folder import spikes_before

RUN_S = 8
RUNS = (
    ("paper", "default", "pursuit", {}),
    ("paper", "default", "pursuit", {"gate.threshold": 4.0}),
    ("paper", "shi2022", "paper", {}),
    ("hard", "default", "pursuit", {}),
    ("hard", "default", "pursuit", {"gate.threshold": 3.5, "mapping.max_channels": 8}),
)


def main(data, cache):
    print("The estimate over the run, less 1, at the run's mean rate of named spikes")
    for name, card, rule, keys in RUNS:
        case = load_case(name, 0, data, cache)
        frames = round(RUN_S * case.recording.sampling_frequency)
        recording = case.recording.frame_slice(0, frames)
        templates = mean_templates(recording, spikes_before(case.truth, frames - 1000))
        for given in (recording, None):
            program = xs.compile_templates(templates, xs.load_chip(card, keys), rule, recording=given)
            run = xs.sort(recording, program=program).cost
            guess = program.cost(run.num_spikes / run.duration_s / len(program.unit_ids))
            errors = (
                f"{figure} {getattr(guess, figure) / getattr(run, figure) - 1:+.1%}"
                for figure in ("power_w", "dynamic_power_w", "area_mm2", "latency_s", "max_rate_hz")
            )
            print(name, card, keys, "without" if given is None else "with", *errors, sep=", ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the simulated sets")
    main(**vars(parser.parse_args()))
