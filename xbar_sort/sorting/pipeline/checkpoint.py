"""Saving what the chips made of each chunk, so that a sort which was stopped continues to the same result.

A sort that continues reads and filters the recording from its start again. That restores every state of the front end
exactly, and shows by checksums that the samples are the same. The saved outcomes take the place of the emulation.
"""

import json
import time
import warnings
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xbar_sort.chip.cards import card_text
from xbar_sort.emulator.fast import Clipping
from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.output.progress import SavedProgress, saved_progress
from xbar_sort.sorting.inputs.settings import Settings
from xbar_sort.sorting.matching.activity_counter import ReadCounts
from xbar_sort.sorting.monitoring.examination import Reading
from xbar_sort.sorting.pipeline.compiled_sorter import CompiledSorter
from xbar_sort.sorting.pipeline.setup import SortSetup
from xbar_sort.sorting.preprocessing.traces import segment_bounds
from xbar_sort.sorting.rules.interface import Decided
from xbar_sort.spikes.trains import Spikes

SAVE_EVERY_S = 30.0


class Outcome(NamedTuple):
    """What one chip made of a chunk."""

    decided: Decided
    clipping: Clipping
    readings: list[tuple[int, Reading]]


@dataclass(frozen=True)
class Step:
    """A chunk's checksum and each chip's outcome, and perhaps the ``total`` of the reads up to its end."""

    checksum: int
    outcomes: list[Outcome]
    total: ReadCounts | None = None


class StaleProgressError(Exception):
    """A chunk is not the one whose outcome was saved."""


def checksum(array: np.ndarray, start: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data, start)


class Checkpoint:
    """The steps of one pass over the recording, which are stored in numbered parts under ``name``."""

    def __init__(self, saved: SavedProgress, name: str) -> None:
        self._saved, self._name = saved, name
        self._start(replaying=True)

    def _start(self, replaying: bool) -> None:
        self._replaying, self._num_parts, self._saved_at = replaying, 0, time.monotonic()
        self._loaded, self._new = deque[Step](), list[Step]()
        self._drives: list[list[np.ndarray]] = []

    def next_step(self) -> Step | None:
        """Return the next chunk's saved step, or None from the first part on that is missing or damaged."""
        if self._replaying and not self._loaded:
            if arrays := self._saved.load_arrays(f"{self._name}-{self._num_parts}"):
                self._loaded.extend(_unpacked(arrays, self._drives))
                self._num_parts += 1
            self._replaying = bool(arrays)
        return self._loaded.popleft() if self._loaded else None

    def add(self, step: Step) -> None:
        """Take a new step, and save if it is time to."""
        if self._new:
            self._new = [*self._new[:-1], replace(self._new[-1], total=None), step]
        else:
            # Parts beyond a damaged one began at other chunks.
            self._delete_from(self._num_parts)
            self._new = [step]
        if time.monotonic() - self._saved_at >= SAVE_EVERY_S:
            self.save()

    def save(self) -> None:
        """Store the new steps. A full disk costs only the means to continue, and not the sort."""
        steps, self._saved_at = self._new, time.monotonic()
        if not steps:
            return
        try:
            self._saved.save_arrays(f"{self._name}-{self._num_parts}", _packed(steps, len(self._drives)))
        except OSError as error:
            warnings.warn(f"the sort's progress could not be saved: {error.strerror}", XbarWarning, stacklevel=1)
            return
        drives = list(steps[-1].total.drives) if steps[-1].total else []
        self._new, self._num_parts, self._drives = [], self._num_parts + 1, drives

    def discard(self) -> None:
        """Delete all that was saved of this pass."""
        self._delete_from(0)
        self._start(replaying=False)

    def _delete_from(self, first: int) -> None:
        for path in self._saved.folder.glob(f"{self._name}-*.npz"):
            if (number := path.stem.rpartition("-")[2]).isdigit() and int(number) >= first:
                path.unlink()


@contextmanager
def progress_of(
    folder: str | Path | None, setup: SortSetup, sorter: CompiledSorter, settings: Settings, seeds: list[int]
) -> Iterator[SavedProgress | None]:
    """Open the progress in ``folder`` of the sort with this calibration data, these filters and these settings."""
    if folder is None:
        yield None
        return
    bank = sorter.bank
    weights = [] if bank is None else [part.detach().cpu().numpy() for part in bank.program.levels]
    identity = {
        "chip": card_text(sorter.chip),
        "settings": settings.model_dump(exclude={"chunk_s", "inspect", "compare_ideal"}),
        "device": settings.device.type,
        "seeds": seeds,
        "segments": segment_bounds(setup.recording),
        "rate": float(sorter.rate),
        "units": vars(sorter.units),
        "data": [checksum(array) for array in (setup.calibration.traces, setup.noise_sample, *weights)],
        "bank": None if bank is None else [value for value in vars(bank).values() if isinstance(value, np.ndarray)],
    }
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot save progress in {folder}: {error.strerror}; choose another checkpoint") from None
    with saved_progress(folder, identity) as saved:
        yield saved


def _packed(steps: list[Step], num_saved_drives: int) -> dict[str, Any]:
    """Lay steps out as a few arrays and a JSON index. Of the row inputs, only those not yet saved are kept."""
    outcomes = [outcome for step in steps for outcome in step.outcomes]
    readings = [reading for outcome in outcomes for _, reading in outcome.readings]
    index = [
        [
            step.checksum,
            [
                [
                    len(decided.spikes),
                    {name: int(count) for name, count in decided.operations.items()},
                    [int(count) for count in vars(clipping).values()],
                    [int(frame) for frame, _ in examined],
                ]
                for decided, clipping, examined in step.outcomes
            ],
        ]
        for step in steps
    ]
    arrays: dict[str, Any] = {"index": np.frombuffer(json.dumps(index).encode(), np.uint8)}
    arrays |= vars(Spikes.join([outcome.decided.spikes for outcome in outcomes]))
    arrays |= {f"reading.{one.name}": [getattr(item, one.name) for item in readings] for one in fields(Reading)}
    if (total := steps[-1].total) is not None:
        drives = total.drives[num_saved_drives:]
        arrays |= {f"total.{name}": value for name, value in vars(total).items() if name != "drives"}
        arrays |= {f"drive.{row}.{block}": one for row, kept in enumerate(drives) for block, one in enumerate(kept)}
        arrays["num_drives"] = len(drives)
    return arrays


def _unpacked(arrays: dict[str, np.ndarray], drives: list[list[np.ndarray]]) -> list[Step]:
    """Undo `_packed`, and append the part's row inputs to ``drives``."""
    spikes, position, steps = Spikes(*(arrays[one.name] for one in fields(Spikes))), 0, []
    readings = map(Reading, *(arrays[f"reading.{one.name}"] for one in fields(Reading)))
    for digest, listed in json.loads(arrays["index"].tobytes()):
        outcomes = []
        for count, operations, clipping, frames in listed:
            decided, position = Decided(spikes[np.arange(position, position + count)], operations), position + count
            outcomes.append(Outcome(decided, Clipping(*clipping), [(frame, next(readings)) for frame in frames]))
        steps.append(Step(digest, outcomes))
    if "num_drives" in arrays:
        counts: dict[str, Any] = {
            name.removeprefix("total."): value if value.ndim else value.item()
            for name, value in arrays.items()
            if name.startswith("total.")
        }
        blocks = range(len(counts["block_frames"]))
        drives += [[arrays[f"drive.{row}.{block}"] for block in blocks] for row in range(int(arrays["num_drives"]))]
        steps[-1] = replace(steps[-1], total=ReadCounts(**counts, drives=list(drives)))
    return steps
