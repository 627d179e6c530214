"""A look inside the chip of one sort, which its report draws."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch

from xbar_sort.compiler.program import Program
from xbar_sort.cost.schedule import Schedule, make_schedule
from xbar_sort.crossbar.array import Array
from xbar_sort.crossbar.encoding import decode, join_pairs
from xbar_sort.errors import XbarWarning
from xbar_sort.sorting.diagnostics.ablation import Ablation, run_ablation
from xbar_sort.sorting.diagnostics.excerpt import Excerpt, neighbourhood, read_excerpt
from xbar_sort.sorting.filters.bank import under_filters
from xbar_sort.sorting.inputs.settings import Settings
from xbar_sort.sorting.matching.matcher import RECORDING_STREAM, Matcher
from xbar_sort.sorting.pipeline.record import RunRecord
from xbar_sort.sorting.pipeline.setup import Prepared
from xbar_sort.sorting.preprocessing.traces import segment_bounds
from xbar_sort.sorting.rules.pursuit.decider import MatchingPursuit
from xbar_sort.sorting.rules.winner_take_all import WinnerTakeAll
from xbar_sort.spikes.trains import Spikes

_TRACED_UNITS = 8
_TRACED_MS = 80.0


@dataclass(frozen=True, eq=False)
class ScoreTraces:
    """The run's own scores (``units``, frames) from frame ``start`` of a segment, in each unit's thresholds.

    A score is NaN while its filter sleeps. ``voltages`` are each unit's largest channel. A unit's spike time lies
    ``shifts`` frames after its score's peak.
    """

    units: np.ndarray
    segment: int
    start: int
    scores: np.ndarray
    voltages: np.ndarray
    shifts: np.ndarray


@dataclass(frozen=True, eq=False)
class StoredFilter:
    """One unit as (channels, taps), with NaN where it has no cells.

    A conductance is a weight's signed one: a pair's difference, with the slices weighted by their places.
    """

    template: np.ndarray
    weights: np.ndarray
    target_siemens: np.ndarray
    programmed_siemens: np.ndarray


@dataclass(frozen=True, eq=False)
class Inspection:
    """The chip as it was first written.

    Attributes
    ----------
    units
        For each of the program's first filters, the index of its unit.
    templates : (units, channels, taps)
        Their waveforms under the filters, with the peak at ``peak_tap``.
    channel_ids, noise_levels
        In the order of the program's channels.
    bounds
        The frame at which each segment starts when they are laid end to end, and at which the last one ends.
    """

    program: Program
    arrays: Mapping[int, Array]
    schedule: Schedule
    units: np.ndarray
    templates: np.ndarray
    peak_tap: int
    channel_ids: np.ndarray
    noise_levels: np.ndarray
    bounds: np.ndarray
    traces: ScoreTraces
    effects: Ablation

    def stored_filter(self, index: int) -> StoredFilter:
        """What the cells hold for the filter of this index."""
        program, chip = self.program, self.program.chip
        weights, target, programmed = np.full((3, *program.shape[1:]), np.nan)
        for block, levels, scales in zip(program.blocks, program.levels, program.scales, strict=True):
            for position in np.flatnonzero(block.filters == index):
                cells = block.site.take(self.arrays[block.core].conductance[0], chip.core)
                signed = decode(join_pairs(cells, chip.weights), chip.weights, dim=-1)
                rows, level = (block.channels, block.taps), levels[:, position].numpy()
                weights[rows] = level * float(scales[position])
                target[rows] = level * (chip.cell.g_on_siemens - chip.cell.g_off_siemens)
                programmed[rows] = signed[:, position].numpy()
        return StoredFilter(self.templates[index], weights, target, programmed)


@contextmanager
def sparing_the_sort() -> Iterator[None]:
    """Turn a failure of the report into a warning, since the sort before it may have taken hours."""
    try:
        yield
    except Exception as error:
        message = f"the report is incomplete, though the spikes and the cost are not: {error!r:.300}"
        warnings.warn(message, XbarWarning, stacklevel=3)


def inspect_chip(prepared: Prepared, record: RunRecord, settings: Settings, seed: int) -> Inspection | None:
    """Examine the chip that kept ``record``. None if no chip was programmed."""
    if record.opening is None:
        return None
    matcher, logic, activity = record.opening
    program, bank = prepared.program, matcher.scorer.bank.to(torch.device("cpu"))
    excerpt = read_excerpt(prepared, from_start=settings.track_drift_s is not None)
    # With tracking, only the start was sorted by these cells.
    reach = len(excerpt.traces) if settings.track_drift_s is None else round(settings.track_drift_s * bank.rate / 2)
    templates = under_filters(bank.waveforms[: len(program._reported)], program.chip, bank.rate)
    arrays = matcher.scorer.arrays
    return Inspection(
        program=bank.program,
        arrays={core: replace(array, conductance=array.conductance.cpu()) for core, array in arrays.items()},
        schedule=make_schedule(bank.program, logic, activity),
        units=program._reported,
        templates=templates.transpose(0, 2, 1),
        peak_tap=bank.window.before,
        channel_ids=prepared.recording.channel_ids,
        noise_levels=prepared.calibration.noise_levels,
        bounds=segment_bounds(prepared.recording),
        traces=_score_traces(prepared, matcher, record, replace(excerpt, traces=excerpt.traces[:reach])),
        effects=run_ablation(prepared, matcher, excerpt, seed),
    )


def _score_traces(prepared: Prepared, matcher: Matcher, record: RunRecord, excerpt: Excerpt) -> ScoreTraces:
    """A few neighbouring units, in the stretch of the excerpt where the most of them fire."""
    program, scorer, (before, after) = prepared.program, matcher.scorer, matcher.context
    waveforms = scorer.bank.waveforms[: len(program._reported)]
    filters = np.sort(neighbourhood(waveforms, len(waveforms))[:_TRACED_UNITS])
    units, length = program._reported[filters], min(prepared.calibration.samples(_TRACED_MS), len(excerpt.traces))
    spikes = record.spikes()[excerpt.segment].moved(-excerpt.start)
    last = len(excerpt.traces) - length
    start = busiest_start(spikes, units, length, min(before, last), max(last - after, 0))

    padded = np.pad(
        excerpt.traces[max(0, start - before) : start + length + after], ((max(0, before - start), after), (0, 0))
    )
    admitted, _ = matcher.admit(padded[: before + length + after])
    first = excerpt.origin + excerpt.start + start
    scores = scorer.run(scorer.drive(matcher.under_filters(admitted)), first, RECORDING_STREAM)[0].cpu().numpy()
    watch, flags = matcher.watch(), None
    if watch is not None:
        # A volatile gate's cells have seen all of the excerpt so far, in the bins of the run.
        skipped = excerpt.start % program.chip.gate.bin_samples(prepared.calibration.rate)
        seen = np.pad(excerpt.traces[: start + length + after], ((before + skipped, after), (0, 0)))
        flags = watch.flags(seen, -before)[skipped + start :]
    awake, _ = matcher.gate(admitted, flags)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.where(True if awake is None else awake, scores / score_thresholds(matcher)[:, None], np.nan)
    channels = np.abs(waveforms[filters]).max(axis=1).argmax(axis=1)
    voltages = excerpt.traces[start : start + length, channels].T
    return ScoreTraces(units, excerpt.segment, excerpt.start + start, scores[filters], voltages, program._shifts[units])


def busiest_start(spikes: Spikes, units: np.ndarray, length: int, first: int, last: int) -> int:
    """The start, from ``first`` to ``last``, of ``length`` frames in which the most of ``units`` fire."""
    starts = np.linspace(first, last, 200).astype(np.int64)
    inner = starts + np.array([[0.05], [0.95]]) * length
    counts = [np.diff(np.sort(spikes.frames[spikes.units == unit]).searchsorted(inner), axis=0)[0] for unit in units]
    return int(starts[np.count_nonzero(counts, axis=0).argmax()])


def score_thresholds(matcher: Matcher) -> np.ndarray:
    """The score that each filter must pass."""
    decision = matcher.decision
    if isinstance(decision, MatchingPursuit):
        return np.asarray(decision.tables.thresholds * decision.tables.gains)
    assert isinstance(decision, WinnerTakeAll)
    return decision.thresholds.cpu().numpy()
