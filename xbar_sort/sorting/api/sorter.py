"""``sort``: from a recording and a chip to spikes."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from rich.console import Console
from rich.progress import Progress
from spikeinterface.core import BaseRecording, BaseSorting

from xbar_sort.chip.cards import ChipLike
from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.sorting.api.assembly import make_result
from xbar_sort.sorting.api.result import SortResult
from xbar_sort.sorting.diagnostics.agreement import ReferenceSorting, SortingLike
from xbar_sort.sorting.diagnostics.inspection import inspect_chip, sparing_the_sort
from xbar_sort.sorting.filters.bank import Rule
from xbar_sort.sorting.inputs.user_templates import TemplatesLike
from xbar_sort.sorting.pipeline.arguments import ProgramLike, Request
from xbar_sort.sorting.pipeline.run import run_chips, run_tracking
from xbar_sort.sorting.pipeline.setup import Prepared
from xbar_sort.spikes.scoring import score_units
from xbar_sort.threads import reproducible_threads

# So many chips are in memory at once, and share one pass over the recording.
_CHIPS_AT_ONCE = 8


def sort(
    recording: BaseRecording,
    templates: TemplatesLike = None,
    chip: ChipLike | None = None,
    rule: Rule | None = None,
    seed: int = 0,
    device: str = "auto",
    *,
    program: ProgramLike = None,
    calibration_s: float | None = None,
    band_pass: Literal["auto", "on", "off"] = "auto",
    fine_tune: bool = False,
    track_drift_s: float | None = None,
    compare_ideal: bool = False,
    compare_with: SortingLike = None,
    inspect: bool = False,
    chunk_s: float = 1.0,
    progress: bool = False,
) -> SortResult:
    """Find the spikes that a chip would find in a recording.

    Parameters
    ----------
    recording
        A SpikeInterface recording, raw or filtered. All of it is sorted.
    templates
        ``Templates`` that describe the recording as passed; a sorting of all or the first part of it, whose
        spikes give the templates; the path of either, or of a Kilosort or phy folder, an analyzer or an earlier
        result; or None, to learn them.
    chip
        A chip, a card's name or a card's path. By default, the "default" card.
    rule
        "pursuit", the default, subtracts overlapping spikes and whitens the noise. "paper" is the
        rule of Shi et al. 2022.
    seed
        Names the chip: its cells' errors and its read noise.
    device
        Where the cores are emulated: "cpu", "cuda", or "auto" for CUDA if there is one.
    program
        A program from ``compile_templates``, or its folder, in place of ``templates``, ``chip`` and ``rule``.
    calibration_s
        How much of the start is used for calibration. By default, up to a sorting's last spike, or else 30 s.
    band_pass
        Whether the front end filters from 300 to 6000 Hz. "auto" does so for wide-band data.
    fine_tune
        Train the pursuit rule's filters against the chip's errors before they are programmed.
    track_drift_s
        Follow slow drift: every so many seconds, update the templates from the spikes found and rewrite the
        cells. The writes are in the cost.
    compare_ideal
        Sort on the ideal chip too, with the same units, and put the agreement in the result.
    compare_with
        A sorting of this recording, or its path, to measure agreement with. By default, the spikes that came
        with ``templates``, if they are of this recording.
    inspect
        Keep the chip's cells and some of its scores, and try each of its effects on an excerpt, for ``write_report``.
    chunk_s
        How much is read at once. It does not change the spikes.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    SortResult
        Its ``sorting`` has the templates' unit ids, and spike times in their alignment.

    Raises
    ------
    InputError
        If an argument is out of range, or the templates do not fit the recording.
    """
    request = Request.checked(
        recording,
        templates,
        chip,
        rule,
        seed,
        device,
        program=program,
        calibration_s=calibration_s,
        band_pass=band_pass,
        fine_tune=fine_tune,
        track_drift_s=track_drift_s,
        compare_ideal=compare_ideal,
        inspect=inspect,
        chunk_s=chunk_s,
    )
    return _sort(request, [request.settings.seed], compare_with, progress)[0]


def sort_chips(
    recording: BaseRecording,
    templates: TemplatesLike = None,
    *,
    seeds: Iterable[int],
    compare_with: SortingLike = None,
    progress: bool = False,
    **options: Any,
) -> list[SortResult]:
    """Sort on many instances of one chip, sharing the work that does not depend on the instance.

    ``options`` are the other arguments of ``sort``. Each result is what ``sort`` gives with that seed, except
    that fine-tuning is done once, with the first.
    """
    seeds = list(seeds)
    if not seeds:
        raise InputError("seeds is empty; give one seed for each chip, such as range(32)")
    request = Request.checked(recording, templates, seed=seeds[0], **options)
    return _sort(request, [request.settings.with_seed(seed).seed for seed in seeds], compare_with, progress)


def _sort(request: Request, seeds: list[int], compare_with: SortingLike, progress: bool) -> list[SortResult]:
    own = None if compare_with is None else ReferenceSorting.checked(compare_with, request.recording)
    console, results, ideal = Console(stderr=True), [], None
    bar = Progress(console=console, transient=True, disable=not (progress and console.is_terminal))
    with reproducible_threads(request.device), bar:
        task = bar.add_task("Calibrating", total=None)
        prepared, settings = request.prepare(), request.settings
        at_once = 1 if settings.track_drift_s else _CHIPS_AT_ONCE
        batches = [seeds[first : first + at_once] for first in range(0, len(seeds), at_once)]
        total = prepared.recording.get_total_samples() * (len(batches) + settings.compare_ideal)
        bar.update(task, description="Sorting", total=total)
        advance = partial(bar.advance, task)
        for batch in batches:
            results += run_prepared(request, prepared, batch, advance)
        if settings.compare_ideal:
            bar.update(task, description="Sorting on the ideal chip")
            plain = replace(request, settings=settings.model_copy(update={"inspect": False}))
            ideal = run_prepared(plain, prepared.on_ideal_chip(request.device), seeds[:1], advance)[0].sorting
    own = own or prepared.own_sorting
    results = [_compared(result, ideal, own, request.recording) for result in results]
    for note in dict.fromkeys(note for result in results for note in result.warnings):
        warnings.warn(note, XbarWarning, stacklevel=3)
    return results


def run_prepared(
    request: Request, prepared: Prepared, seeds: list[int], advance: Callable[[int], None]
) -> list[SortResult]:
    """Sort on the chips of ``seeds``, inside ``reproducible_threads``. ``advance`` is told of the frames done."""
    settings, device = request.settings, request.device
    if settings.track_drift_s:
        records = [run_tracking(prepared, settings, seed, device, advance) for seed in seeds]
    else:
        records = run_chips(prepared, settings, seeds, device, advance)
    results = [make_result(request, prepared, *pair) for pair in zip(seeds, records, strict=True)]
    for index, record in enumerate(records if settings.inspect else ()):
        with sparing_the_sort():
            results[index] = replace(results[index], inspection=inspect_chip(prepared, record, settings, seeds[index]))
    return results


def _compared(
    result: SortResult, ideal: BaseSorting | None, own: ReferenceSorting | None, recording: BaseRecording
) -> SortResult:
    agreement = {}
    if ideal is not None:
        agreement["ideal"] = score_units(ideal, result.sorting)
    if own is not None:
        agreement["given"] = own.agreement(result.sorting, recording)
    return replace(result, agreement=agreement)
