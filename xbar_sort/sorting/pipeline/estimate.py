"""What a program's chip would do and cost at a stated spike rate, without a run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import torch

from xbar_sort.compiler.program import Program
from xbar_sort.cost.estimate import estimate_activity
from xbar_sort.cost.paper_accounting import PaperRow, paper_accounting
from xbar_sort.cost.pricing import compute_cost
from xbar_sort.cost.schedule import Schedule, make_schedule
from xbar_sort.cost.sheet import Cost
from xbar_sort.crossbar.array import Array
from xbar_sort.errors import InputError
from xbar_sort.sorting.filters.bank import FilterBank, under_filters
from xbar_sort.sorting.inputs.settings import checked_settings
from xbar_sort.sorting.matching.programming import calibrate
from xbar_sort.sorting.pipeline.compiled_sorter import NoiseSample, SortProgram, program_logic
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.sorting.rules.pursuit.decider import MatchingPursuit
from xbar_sort.spikes.waveforms import noise_levels
from xbar_sort.threads import reproducible_threads

_ASSUMED_PEAK_TO_NOISE = 10
_ASSUMED_SAMPLES = 4096


@dataclass(frozen=True)
class CostEstimate:
    """The mapped filters, one chip's cores as ``sort`` would program them, and their schedule and cost."""

    mapped: Program
    arrays: Mapping[int, Array]
    schedule: Schedule
    cost: Cost


def check_spike_rate(spike_rate_hz: float) -> None:
    if not (isinstance(spike_rate_hz, Real) and 0 <= spike_rate_hz <= 1000):
        raise InputError(f"spike_rate_hz is {spike_rate_hz!r:.60}; give the rate of one unit, from 0 to 1000")


def estimate_cost(program: SortProgram, spike_rate_hz: float, seed: int) -> CostEstimate:
    """Calibrate the chip on the program's noise, which gives its ranges and its table, and estimate the rest."""
    bank, seed = _filters_of(program), checked_settings(rule=program.rule, seed=seed).seed
    check_spike_rate(spike_rate_hz)
    noise = program._noise or _assumed_noise(bank)
    no_distances = np.zeros((len(noise.levels),) * 2)
    with reproducible_threads():
        calibration = CalibrationData(noise.traces, len(noise.traces), bank.rate, no_distances)
        matcher = calibrate(bank, calibration, noise.traces, seed)
        decision, arrays = matcher.decision, matcher.scorer.arrays
        logic = program_logic(program, len(decision.tables.neighbours) if isinstance(decision, MatchingPursuit) else 0)
        activity = estimate_activity(
            bank.program,
            logic,
            spike_rate_hz,
            waveforms=bank.waveforms / np.where(noise.levels > 0, noise.levels, np.inf),
            input_rms=float(np.sqrt(np.square(noise.levels).mean()) / matcher.scorer.ranges.inputs),
        )
        cost = compute_cost(bank.program, arrays, logic, activity)
    if program._noise is None:
        note = (
            f"no recording was given, so the noise is assumed white and 1/{_ASSUMED_PEAK_TO_NOISE} of the "
            "median unit's peak, and there are no background units"
        )
        cost = replace(cost, notes=(*cost.notes, note))
    if program.chip.gate.is_volatile:
        note = "the volatile gate is estimated as a comparator, which is rough; sort counts what its cells flag"
        cost = replace(cost, notes=(*cost.notes, note))
    return CostEstimate(bank.program, arrays, make_schedule(bank.program, logic, activity), cost)


def paper_row(program: SortProgram, seed: int) -> PaperRow:
    """The paper's accounting of each named unit's stored levels on its largest channel, read with its own spike."""
    bank = _filters_of(program)
    levels = np.zeros(bank.program.shape, np.float32)
    for block, stored in zip(bank.program.blocks, bank.program.levels, strict=True):
        levels[block.filters, block.channels[:, None], block.taps[:, None]] = stored.numpy()
    spikes = under_filters(bank.waveforms[: len(program._reported)], program.chip, bank.rate)
    spikes = spikes.transpose(0, 2, 1) / np.abs(spikes).max()
    largest = np.arange(len(spikes)), np.abs(spikes).max(axis=2).argmax(axis=1)
    return paper_accounting(program.chip, levels[largest], spikes[largest], seed)


def _filters_of(program: SortProgram) -> FilterBank:
    if program._bank is None:
        raise InputError("the program has no unit to look for, so it takes no chip; compile other templates")
    return program._bank.to(torch.device("cpu"))


def _assumed_noise(bank: FilterBank) -> NoiseSample:
    level = np.median(np.abs(bank.waveforms).max(axis=(1, 2))) / _ASSUMED_PEAK_TO_NOISE
    traces = np.random.default_rng(0).normal(0, level, (_ASSUMED_SAMPLES, bank.waveforms.shape[2]))
    return NoiseSample(traces.astype(np.float32), noise_levels(traces))
