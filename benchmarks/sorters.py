"""Sort with no templates, beside other sorters. docs/learning.md gives the protocol.

python benchmarks/sorters.py --data FOLDER --cache FOLDER
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
from accuracy import markdown
from cases import Case, load_case
from spikeinterface.core import BaseRecording, BaseSorting

import xbar_sort
from xbar_sort.errors import InputError
from xbar_sort.io.output.folders import new_folder
from xbar_sort.io.reading import read_json
from xbar_sort.io.sortings.spike_vectors import SPIKE_FIELDS, build_sorting
from xbar_sort.spikes.scoring import score_paired

# Each peer's package, and its parameters other than the defaults. The sets do not drift.
PEERS: dict[str, tuple[str, dict[str, Any]]] = {
    "lupin": ("spikeinterface", {"apply_motion_correction": False, "seed": 0}),
    "mountainsort5": ("mountainsort5", {}),
    "tridesclous2": ("spikeinterface", {"apply_motion_correction": False, "seed": 0}),
    "spykingcircus2": ("spikeinterface", {"apply_motion_correction": False, "seed": 0}),
    "kilosort4": ("kilosort", {"do_correction": False}),
}
METHODS = ("xbar", *PEERS)


class NotMeasuredError(Exception):
    """A peer gave no spikes to score, for the reason in the message."""


def cached_sorter(name: str, recording: BaseRecording, cache: Path, limit_s: float) -> BaseSorting:
    """A peer's sorting of the whole recording, run again only if its input, settings or version has changed."""
    package, parameters = PEERS[name]
    try:
        versions = [metadata.version(part) for part in (package, "spikeinterface")]
    except metadata.PackageNotFoundError:
        raise NotMeasuredError(f"{package} is not installed") from None
    digest = hashlib.sha256(recording.get_traces().tobytes())
    digest.update(repr((parameters, versions, recording.sampling_frequency)).encode())
    folder = cache / "sorters" / f"{name}-{digest.hexdigest()[:16]}"
    if not folder.exists():
        if not limit_s:
            raise NotMeasuredError("not in the cache")
        with tempfile.TemporaryDirectory() as scratch:
            process = multiprocessing.get_context("spawn").Process(
                target=_run_peer, args=(name, recording, Path(scratch), folder), daemon=True
            )
            process.start()
            process.join(limit_s)
            if process.is_alive():
                process.kill()
                process.join()
                raise NotMeasuredError(f"not finished in {limit_s:g} s")
        if process.exitcode:
            raise NotMeasuredError("it failed; see its message above")
    run = read_json(folder / "run.json")
    return build_sorting(
        *(run[field] for field in SPIKE_FIELDS),
        unit_ids=range(run["num_units"]),
        sampling_frequency=recording.sampling_frequency,
        num_segments=1,
    )


def _run_peer(name: str, recording: BaseRecording, scratch: Path, folder: Path) -> None:
    from spikeinterface.sorters import run_sorter

    found = run_sorter(name, recording, scratch / "output", **PEERS[name][1])
    spikes = {field: found.to_spike_vector()[field].tolist() for field in SPIKE_FIELDS}
    with new_folder(folder, overwrite=True) as draft:
        content = json.dumps({"num_units": found.get_num_units(), **spikes})
        (draft / "run.json").write_text(content, encoding="utf-8")


def score_method(method: str, case: Case, seed: int, arguments: argparse.Namespace) -> dict[str, Any]:
    """We learn from the first half alone. A peer sees all of the recording. The second half is scored."""
    if method == "xbar":
        half_s = case.half_frame / case.recording.sampling_frequency
        found = xbar_sort.sort(case.recording, chip=arguments.chip, seed=seed, calibration_s=half_s).sorting
    else:
        try:
            found = cached_sorter(method, case.recording, arguments.cache, arguments.limit_s)
        except NotMeasuredError as reason:
            return {"note": f"not measured: {reason}"}
    units, false_units = score_paired(case.truth, found, case.half_frame)
    return {
        "F1": float(units["f1"].mean()),
        "units found": f"{units['partner'].notna().sum()} of {len(units)}",
        "false units": str(len(false_units)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("XBAR_SORT_TEST_DATA") or None
    parser.add_argument("--data", type=Path, default=data, required=data is None, help="the outside data")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the sets and the peers' spikes")
    parser.add_argument("--cases", nargs="+", choices=("paper", "hard"), default=("paper", "hard"))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--chip", default="default", help="the card for xbar")
    parser.add_argument("--limit-s", type=float, default=3600, help="for each peer's run; 0 uses only the cache")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.cases:
        for seed in arguments.seeds:
            case = load_case(name, seed, arguments.data, arguments.cache)
            for method in arguments.methods:
                rows.append(
                    {
                        "case": name,
                        "seed": seed,
                        "method": method,
                        **score_method(method, case, seed, arguments),
                    }
                )
                print(rows[-1], file=sys.stderr)
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
