"""``sweep``: from a sweep file to a folder of tables and plots."""

import hashlib
import json
import os
import uuid
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from xbar_sort.chip.cards import ChipLike, card_text
from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.output.folders import check_new_folder, new_folder
from xbar_sort.sorting.inputs.settings import choose_device
from xbar_sort.studies.sweep import folder as store
from xbar_sort.studies.sweep.cluster import check_workers, local_client, remote_client
from xbar_sort.studies.sweep.data import Data, Source
from xbar_sort.studies.sweep.dispatch import run_points
from xbar_sort.studies.sweep.file import OPTIONS, SweepLike, read_sweep
from xbar_sort.studies.sweep.grid import Grid, expand
from xbar_sort.studies.sweep.page import write_outputs
from xbar_sort.studies.sweep.records import Manifest
from xbar_sort.studies.sweep.result import SweepResult
from xbar_sort.studies.sweep.tasks import SweepJob, code_identity


def sweep(
    plan: SweepLike,
    out: str | os.PathLike[str],
    *,
    data: Mapping[str, Any] | None = None,
    chip: ChipLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    num_chips: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    overwrite: bool = False,
    progress: bool = False,
) -> SweepResult:
    """Sort one recording with every setting of a grid, each on several chips, and write tables and plots.

    Parameters
    ----------
    plan
        A ready sweep's name, the path of a sweep file, or a dict with such a file's keys.
    out
        The folder that gains each point as it finishes. If it holds this same sweep, only the points that are
        missing or failed are run.
    data, chip, num_chips
        These replace the plan's own. ``data`` may hold a SpikeInterface ``recording`` and its ``ground_truth``.
    overrides
        Values by dotted key, laid over the plan's ``set``.
    workers
        Processes on this machine. By default, one for each core and 2 GB of memory.
    scheduler
        The address of a Dask scheduler to use in their place. Its workers must see the data and ``out``.
    device
        Where the workers emulate the cores: "cpu" or "cuda".
    overwrite
        Start again, in place of an earlier output in ``out``.
    progress
        Show the progress on standard error.

    Raises
    ------
    InputError
        Before any work, if a key, a value, the grid's size or the data is refused, or ``out`` holds another sweep.
    """
    file, path = read_sweep(plan, data, chip, overrides, num_chips)
    grid, folder = expand(file, path.parent if path else Path()), Path(out)
    check_workers(workers, scheduler)
    if device not in ("cpu", "cuda"):
        raise InputError(f"unknown device {device!r}; choose cpu or cuda, as every point must run on the same kind")
    if scheduler is None:
        choose_device(device)
    resumes = store.holds_sweep(folder) and not overwrite
    if not resumes:
        check_new_folder(folder, overwrite)
    source = Source(file.data)
    identity = _identity(grid, source, device)
    shown = {"name": path.stem if path else "sweep", "description": file.description, "yield_f1": file.yield_f1}

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(remote_client(scheduler))
        if not resumes:
            with new_folder(folder, overwrite, [*source.inputs, *([path] if path else [])]) as draft:
                store.start_folder(draft, _manifest(grid, source.label, source.store(draft), identity, shown))
                if store.holds_sweep(folder):
                    with store.locked(folder):
                        pass  # The folder that is about to be replaced is not in use.
        stack.enter_context(store.locked(folder))
        manifest = store.read_manifest(folder)
        store.check_same_sweep(folder, manifest, identity)
        manifest = manifest.model_copy(update=shown)
        store.update_manifest(folder, manifest)

        points = store.read_points(folder, manifest)
        wanted = _wanted(grid, points)
        count, total = sum(map(len, wanted.values())), len(grid.settings) * len(grid.seeds)
        console = Console(stderr=True, quiet=not progress, highlight=False)
        console.print(f"Points to run: {count} of {total} ({len(grid.settings)} settings × {len(grid.seeds)} chips)")
        if wanted:
            client = client or stack.enter_context(local_client(workers, count))
            code = identity["xbar-sort code or libraries"]
            job = SweepJob(uuid.uuid4().hex, source.files(folder), manifest.data_sha256, code, device, grid.seeds[0])
            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
                for point in bar.track(run_points(client, job, grid.settings, wanted), count, description="Sweeping"):
                    store.save_point(folder, point)
                    points[point.setting, point.seed] = point
        result = SweepResult(manifest, points)
        write_outputs(result, folder)
    for note in result.warnings:
        warnings.warn(note, XbarWarning, stacklevel=2)
    return result


def _identity(grid: Grid, source: Source, device: str) -> dict[str, Any]:
    """All that decides the figures, by the words that a refusal uses."""
    settings = [
        (setting.chip.model_dump(exclude={"name", "description"}), setting.options.model_dump(), setting.learns)
        for setting in grid.settings
    ]
    return {
        "data": source.identity,
        "varied values": _digest([setting.labels for setting in grid.settings]),
        "chips or options": _digest(settings),
        "num_chips or seed": [len(grid.seeds), grid.seeds[0]],
        "device": device,
        "xbar-sort code or libraries": code_identity(),
    }


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _manifest(grid: Grid, label: str, data: Data, identity: dict[str, Any], shown: dict[str, Any]) -> Manifest:
    first = grid.settings[0]
    options = first.options.model_dump(include=set(OPTIONS), exclude_none=True)
    return Manifest(
        identity=identity,
        axes=grid.axes,
        settings=[setting.labels for setting in grid.settings],
        seeds=list(grid.seeds),
        first_card=card_text(first.chip),
        first_options={**options, "templates": "learn" if first.learns else "first-half"},
        data=label,
        data_sha256=data.digest,
        duration_s=data.recording.get_num_samples() / data.recording.sampling_frequency,
        num_channels=data.recording.get_num_channels(),
        unit_ids=data.truth.unit_ids.tolist(),
        notes=list(data.notes),
        **shown,
    )


def _wanted(grid: Grid, points: store.Points) -> dict[int, list[int]]:
    """For each setting with work left, the seeds that have not run or that failed."""
    done = {key for key, point in points.items() if point.error is None}
    seeds = ([seed for seed in grid.seeds if (index, seed) not in done] for index in range(len(grid.settings)))
    return {index: left for index, left in enumerate(seeds) if left}
