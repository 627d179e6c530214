"""Sort a data set from disk, repeated so many times, and print the seconds and this process's peak memory.

python benchmarks/peak_memory.py FOLDER TEMPLATES REPEATS DEVICE
"""

import json
import sys
import time
from pathlib import Path

from spikeinterface.core import concatenate_recordings

import xbar_sort as xs
from xbar_sort.io.recordings.formats import read_recording


def peak_gb() -> float:
    """Linux's high-water mark of resident memory. Unlike ``getrusage``, it does not count the parent's."""
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields["VmHWM"].split()[0]) * 1024 / 1e9


def main(folder: Path, templates: Path, repeats: int, device: str) -> None:
    recording, sort = concatenate_recordings([read_recording(folder)] * repeats), xs.sort
    began = time.perf_counter()
    sort(recording, templates, device=device)
    print(json.dumps({"seconds": time.perf_counter() - began, "peak_gb": peak_gb()}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
