"""What the speed benchmarks share: their options, the clock, and the record of the machine."""

import argparse
import json
import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import torch

from xbar_sort.errors import InputError
from xbar_sort.io.output.versions import package_versions
from xbar_sort.sorting.inputs.settings import choose_device

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Timing:
    """Seconds of a first call, which compiles and fills caches, and medians of the calls after it.

    ``cpu_s`` is the time of all this process's threads. Unlike the others, it means something on a busy machine.
    """

    first_s: float
    median_s: float
    least_s: float
    cpu_s: float


def timing_parser(description: str | None, repeats: int | None = None) -> argparse.ArgumentParser:
    """A parser with ``--device`` and ``--json``, and with ``--repeats`` if that has a default."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", type=_device, default="cpu", help="cpu, cuda, cuda:N or auto")
    parser.add_argument("--json", type=_new_file, help="a new file for the figures, the hardware and the versions")
    if repeats is not None:
        parser.add_argument("--repeats", type=positive, default=repeats, help="timed calls after the warm-up")
    return parser


def positive(text: str) -> int:
    """An option's whole number, from 1."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def _device(name: str) -> torch.device:
    try:
        return choose_device(name)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _new_file(name: str) -> Path:
    path = Path(name)
    if path.exists() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{path} exists, or its folder does not; name a new file")
    return path


def clock(work: Callable[[], object], device: torch.device) -> tuple[float, float]:
    """The wall and CPU seconds of one call, with all that it queued on the device."""
    _synchronise(device)
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    _synchronise(device)
    return time.perf_counter() - wall, time.process_time() - cpu


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def time_in_turns(works: Mapping[str, Callable[[], object]], device: torch.device, repeats: int) -> dict[str, Timing]:
    """Warm each one up, then time them in turns, so that a change in the machine's load meets them all."""
    rounds = [[clock(work, device) for work in works.values()] for _ in range(1 + repeats)]
    timings = {}
    for name, (first, *later) in zip(works, zip(*rounds, strict=True), strict=True):
        walls, cpus = zip(*later, strict=True)
        timings[name] = Timing(first[0], statistics.median(walls), min(walls), statistics.median(cpus))
    return timings


def hardware(device: torch.device) -> dict[str, Any]:
    """The machine, and its load over the last minute."""
    return {
        "system": platform.platform(),
        "processor": _processor(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "torch_threads": torch.get_num_threads(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
        "load": round(psutil.getloadavg()[0], 2),
        "device": str(device),
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
    }


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def record(arguments: argparse.Namespace, figures: object, *packages: str) -> None:
    """Print the machine, and write it to ``--json`` with ``figures`` and the versions, ``packages`` included."""
    machine = hardware(arguments.device)
    print(
        f"\n{machine['gpu'] or machine['processor']}, {machine['torch_threads']} threads on {machine['cores']} cores, "
        f"load {machine['load']}, torch {torch.__version__}"
    )
    if arguments.json is not None:
        content = {
            "format_version": FORMAT_VERSION,
            "hardware": machine,
            "versions": package_versions(*packages),
            "figures": figures,
        }
        arguments.json.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
