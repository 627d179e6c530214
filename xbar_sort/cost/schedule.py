"""When each read and each sum happens within a sample period, and what limits the sampling rate."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from xbar_sort.chip import Chip
from xbar_sort.chip.circuits import MAX_DECISION_LANES
from xbar_sort.compiler.blocks import by_core
from xbar_sort.compiler.program import Program
from xbar_sort.cost.activity import Activity, DigitalBackend

_FILTERS_PER_LANE = 16
# Assumption: decision logic that is sized for a run is busy at most half the time, which leaves room for bursts.
_SIZED_LOAD = 0.5
# Offset, gain and rounding take a cycle each, and a section of the band-pass one for each addition.
_FRONT_END_CYCLES, _SECTION_CYCLES = 3, 4
# A fit of an amplitude and its likelihood: multiplications, and as many additions.
FIT_STEPS = 5
# Half of the group delay at 1 kHz of the two-section band-pass of 300 Hz to 6 kHz.
_SECTION_DELAY_S = 54e-6


@dataclass(frozen=True)
class Schedule:
    """One sample period with every filter awake. Times are in seconds from the sample's arrival.

    Attributes
    ----------
    starts_s, stops_s : (blocks,)
        When each block's read begins, and when its last conversion ends.
    sums_s : (filters,)
        When each filter's partial sums have all been added.
    busy_s : (cores,)
        How long each core works.
    decision_lanes, decision_load
        The units that run the rule side by side, and the share of their time that they work, on average.
    max_rate_hz, limit
        The highest sampling rate that every stage follows, and the slowest stage with its remedy.
    """

    starts_s: np.ndarray
    stops_s: np.ndarray
    sums_s: np.ndarray
    busy_s: np.ndarray
    decision_lanes: int
    decision_load: float
    max_rate_hz: float
    limit: str


def _count_lanes(chip: Chip, num_filters: int, load: float) -> int:
    """The card's number, or else enough for work that would keep ``load`` lanes busy."""
    enough = ceil(max(num_filters / _FILTERS_PER_LANE, load / _SIZED_LOAD))
    return chip.circuits.decision_lanes or min(enough, MAX_DECISION_LANES)


def count_converters(program: Program, indices: list[int]) -> tuple[int, int]:
    """The integrators and the ADCs of a core that holds these blocks. Each ADC has a multiply-add unit."""
    chip = program.chip
    widest = max((chip.weights.converters_for(len(program.blocks[i].filters)) for i in indices), default=0)
    return widest, chip.adc.per_core or widest


def filters_on(program: Program, indices: list[int]) -> np.ndarray:
    """The filters of which these blocks hold a part."""
    return np.unique(np.concatenate([program.blocks[index].filters for index in indices]))


def make_schedule(program: Program, logic: DigitalBackend, activity: Activity) -> Schedule:
    """Order a sample's work. A core reads its blocks in turn, and scales each code as the next is converted.

    The front end, the cores and the decision logic are a pipeline, so the slowest sets the rate. No queue
    stands before the cores, so a gate does not help them keep up. The decision logic has the score buffer
    before it, and is judged by its mean work.
    """
    chip, cycle_s = program.chip, 1 / program.chip.circuits.clock_hz
    front_s = (_FRONT_END_CYCLES + _SECTION_CYCLES * logic.filter_sections) * cycle_s
    starts, stops = np.zeros((2, len(program.blocks)))
    cores = by_core(program.blocks)
    busy, arrivals = np.zeros(max(cores, default=-1) + 1), np.zeros((len(cores), program.shape[0]))
    periods = {"the front end (raise circuits.clock_hz)": front_s}
    merges = 0.0
    for arrival, (core, indices) in zip(arrivals, cores.items(), strict=True):
        num_adcs = count_converters(program, indices)[1]
        read_s = scaled_s = front_s
        scaling_s = 0.0
        for index in indices:
            filters = program.blocks[index].filters
            turns = -(-chip.weights.converters_for(len(filters)) // num_adcs)
            work_s = chip.inputs.num_reads * turns * cycle_s
            starts[index] = read_s
            stops[index] = read_s = read_s + chip.block_time_s(len(filters))
            first_code_s = starts[index] + chip.inputs.read_time_s
            arrival[filters] = scaled_s = max(read_s + cycle_s, max(scaled_s, first_code_s) + work_s)
            scaling_s += work_s
        busy[core] = max(read_s - front_s, scaling_s)
        periods[_core_limit(chip, core, len(indices), read_s - front_s, scaling_s)] = busy[core]
        merges += float(activity.filter_frames[filters_on(program, indices)].sum())
    sums = np.zeros(program.shape[0])
    for arrival in np.sort(arrivals, axis=0):
        sums = np.where(arrival > 0, np.maximum(sums, arrival) + cycle_s, sums)
    steps = merges + activity.comparisons + FIT_STEPS * activity.fits + activity.subtractions
    one_lane_s = steps * cycle_s / activity.num_frames
    lanes = _count_lanes(chip, program.shape[0], one_lane_s * logic.rate)
    remedy = "circuits.clock_hz" if lanes == MAX_DECISION_LANES else f"circuits.decision_lanes above {lanes}"
    periods[f"the decision logic (raise {remedy})"] = decision_s = one_lane_s / lanes
    limit = max(periods, key=periods.__getitem__)
    return Schedule(starts, stops, sums, busy, lanes, decision_s * logic.rate, float(1 / periods[limit]), limit)


def _core_limit(chip: Chip, core: int, num_blocks: int, reading_s: float, scaling_s: float) -> str:
    if scaling_s > reading_s * (1 + 1e-9):
        return f"the partial sums of core {core} (raise circuits.clock_hz)"
    if 2 * num_blocks * chip.inputs.num_reads * chip.inputs.read_time_s < reading_s:
        more = "raise adc.per_core or " if chip.adc.per_core else ""
        return f"the ADCs of core {core} ({more}lower adc.conversion_time_s)"
    more = " or use more cores" if num_blocks > 1 else ""
    return f"the reads of core {core} (lower inputs.read_time_s{more})"


def gate_lookahead(chip: Chip, logic: DigitalBackend) -> int:
    """Samples that a read waits for the gate, beyond those that its window waits for anyway."""
    if logic.watched is None:
        return 0
    return max(0, chip.gate.lookahead(logic.rate) - logic.window_after)


def label_delays(program: Program, logic: DigitalBackend, schedule: Schedule) -> dict[str, float]:
    """Seconds from a spike's peak to its label, by cause.

    The rule's wait includes the gate's look-ahead. Its work is that for a lone spike: a scan of all held
    scores, a fit for each filter, one subtraction, and a second scan.
    """
    chip, num_filters = program.chip, program.shape[0]
    steps = num_filters * logic.decision_span
    if logic.rule == "pursuit":
        steps = 2 * steps + FIT_STEPS * num_filters + logic.num_overlaps * logic.overlap_length // num_filters
    return {
        "band_pass": logic.filter_sections * _SECTION_DELAY_S,
        "blanker": logic.blanker_lead / logic.rate,
        "window": logic.window_after / logic.rate,
        "compute": float(schedule.sums_s.max()),
        "decision_wait": logic.decision_delay / logic.rate,
        "decision_work": steps / schedule.decision_lanes / chip.circuits.clock_hz,
    }
