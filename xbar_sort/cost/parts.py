"""What each part of a chip does and holds, counted in the units of the circuit figures."""

from dataclasses import dataclass, field

import numpy as np

from xbar_sort.compiler.blocks import by_core
from xbar_sort.compiler.program import Program
from xbar_sort.cost.activity import Activity, DigitalBackend, window_capacity
from xbar_sort.cost.schedule import FIT_STEPS, Schedule, count_converters, filters_on, gate_lookahead

_PARTS = (
    "front_end", "detector", "buffers", "drivers", "cells", "wires", "adcs", "partial_sums", "traffic",
    "decision", "subtraction", "tables", "output",
)  # fmt: skip
# A SAR ADC of 4 to 10 bits, scaled after Saberi et al. 2011 by the Accelergy component library.
_ADC_PJ = {4: 0.79, 5: 0.99, 6: 1.20, 7: 1.42, 8: 1.67, 9: 1.97, 10: 2.38}
_ADC_UM2 = {4: 361.0, 5: 477.0, 6: 627.0, 7: 845.0, 8: 1200.0, 9: 1828.0, 10: 3002.0}
# Threshold, ceiling, two constants of the fit and the time of the last spike; the paper's rule has the first.
_RULE_WORDS = {"pursuit": 5, "paper": 1}
# Assumptions: the shift that scales a row of the table, and room in a tracked sum for 256 spikes.
_EXPONENT_BITS, _TRACKED_COUNT_BITS = 4, 8
TRACKED_SPIKES = 2**_TRACKED_COUNT_BITS


@dataclass
class Tally:
    """Multiples of the figures ``<name>_j`` and ``<name>_um2``.

    ``idle`` is the part of ``units`` that is power-gated, weighted by the share of the time that it is.
    ``joules`` is energy that no figure prices.
    """

    actions: dict[str, float] = field(default_factory=dict)
    units: dict[str, float] = field(default_factory=dict)
    idle: dict[str, float] = field(default_factory=dict)
    joules: float = 0.0

    def does(self, times: float, **actions: float) -> None:
        for name, size in actions.items():
            self.actions[name] = self.actions.get(name, 0.0) + float(times) * size

    def has(self, count: float, awake: float = 1.0, **units: float) -> None:
        for name, size in units.items():
            self.units[name] = self.units.get(name, 0.0) + float(count) * size
            self.idle[name] = self.idle.get(name, 0.0) + float(count) * size * max(0.0, 1 - float(awake))


def adc_scale(bits: int) -> tuple[float, float]:
    """An ADC's energy and area, as multiples of those at 8 bits.

    Below the table its first step goes on. Above it thermal noise rules: each bit takes four times the
    energy and, by assumption, twice the area.
    """
    inside = min(max(bits, 4), 10)
    below, above = max(0, 4 - bits), max(0, bits - 10)
    energy, area = (
        table[inside] / table[8] * (table[4] / table[5]) ** below * growth**above
        for table, growth in ((_ADC_PJ, 4), (_ADC_UM2, 2))
    )
    return energy, area


def count_parts(program: Program, logic: DigitalBackend, activity: Activity, schedule: Schedule) -> dict[str, Tally]:
    """Every part but programming and leakage. Cells and wires have no actions: their energy is solved."""
    parts = {name: Tally() for name in _PARTS}
    _count_channels(parts, program, logic, activity)
    cores = by_core(program.blocks)
    for core, busy_s in enumerate(schedule.busy_s):
        indices = cores.get(core, [])
        times_s = (schedule.stops_s - schedule.starts_s)[indices]
        share = times_s @ activity.block_frames[indices] / times_s.sum() / activity.num_frames if indices else 0
        _count_core(parts, program, indices, busy_s * logic.rate * share)
        if indices:
            _count_reads(parts, program, logic, activity, indices)
    _count_rule(parts, program, logic, activity, schedule)
    if logic.tracked_window:
        parts["tracking"] = _count_tracking(program, logic, activity)
    return parts


def label_bits(program: Program, logic: DigitalBackend) -> int:
    """A spike as it is sent out: its unit and its time."""
    return max(logic.num_reported - 1, 0).bit_length() + program.chip.circuits.time_bits


def _input_bits(program: Program) -> int:
    return program.chip.inputs.bits or program.chip.circuits.sample_bits


def _count_channels(parts: dict[str, Tally], program: Program, logic: DigitalBackend, activity: Activity) -> None:
    """The front end and the detector. Each channel that is read or watched has its own, always on."""
    words, bits = program.chip.circuits, _input_bits(program)
    watchers = np.zeros(logic.num_channels) if logic.watched is None else logic.watched.sum(axis=0)
    used = watchers > 0
    for block in program.blocks:
        used[block.channels] = True
    front, channels, sections = parts["front_end"], used.sum(), logic.filter_sections
    # One product applies the channel's gain and the inputs' full scale. A second addition rounds it.
    product = (words.state_bits if sections else words.sample_bits) * words.gain_bits
    front.does(channels * activity.num_frames, add=words.sample_bits + bits, multiply=product)
    front.has(channels, add=words.sample_bits + bits, multiply=product, latch=words.sample_bits + words.gain_bits)
    if sections:
        # A Butterworth numerator is 1, ±2, 1, which leaves two products. Two states are read, one written.
        state, product = words.state_bits, words.state_bits * words.coefficient_bits
        front.does(channels * sections * activity.num_frames, multiply=2 * product, add=4 * state, latch=3 * state)
        front.has(channels, multiply=product, add=state, latch=2 * sections * state)
        front.has(2 * sections, latch=words.coefficient_bits)
    # The blanker and the gate judge a sample before it is rounded to the inputs' bits.
    whole = max(words.sample_bits, bits)
    if program.chip.blanking.threshold is not None:
        # The sample's size meets the limit, and the sample meets the one before. Two counters seldom run.
        # The look-ahead lengthens the ring buffers, in which blanked samples are zeroed.
        timers = sum(length.bit_length() for length in program.chip.blanking.lengths(logic.rate)[1:])
        front.does(channels * activity.num_frames, compare=2 * whole, latch=whole)
        front.has(channels, compare=2 * whole, add=timers, latch=timers + 2 * whole + logic.blanker_lead * bits)
    if logic.watched is not None and watchers.any():
        detector, watched = parts["detector"], int(np.count_nonzero(watchers))
        timer = (2 * program.chip.gate.reach(logic.rate) + 1).bit_length()
        if logic.gate_cell is None:
            detector.does(watched * activity.num_frames, compare=2 * whole)
            detector.has(watched, compare=2 * whole, latch=whole)
        else:
            _count_gate_cells(detector, program, logic, activity, watched)
        detector.does(activity.crossings * watchers.sum() / watched, latch=timer)
        detector.does(activity.filter_frames.sum(), add=timer, latch=2 * timer)
        detector.has(program.shape[0], add=timer, latch=timer)
        detector.has(watchers.sum(), latch=(logic.num_channels - 1).bit_length())


def _count_gate_cells(
    detector: Tally, program: Program, logic: DigitalBackend, activity: Activity, watched: int
) -> None:
    """A volatile gate. Each sample is made a voltage again, and one 8-bit ADC reads the cells in turn after each bin.

    A read is compared with the one before, scaled by the noise band.
    """
    cell, gate, samples = logic.gate_cell, program.chip.gate, watched * activity.num_frames
    assert cell is not None
    reads, product = samples / gate.bin_samples(logic.rate), 8 * program.chip.circuits.gain_bits
    detector.does(samples, dac=1, driver=1)
    detector.does(reads, driver=1, integrator=1, adc=1, multiply=product, compare=8, latch=2 * 8)
    # Flags wait until the windows that they wake are whole.
    waiting = -(-max(logic.window_after, gate.lookahead(logic.rate)) // gate.bin_samples(logic.rate))
    detector.has(watched, cell=1, dac=1, driver=1, integrator=1, latch=8 + waiting)
    detector.has(1, adc=1, multiply=product, compare=8)
    detector.joules += samples * cell.quiet_j + activity.crossings * cell.flagged_j + reads * cell.read_j


def _count_tracking(program: Program, logic: DigitalBackend, activity: Activity) -> Tally:
    """Following drift: samples wait for the rule's decision, and are then added to their unit's sum.

    Every spike, background too, goes out with a bit that says whether it was summed. At each rewrite the sums go
    out, and the weights, the table and a bit for each pair of rival filters come in at the same energy a bit.
    """
    chip, words, bits, tracking = program.chip, program.chip.circuits, _input_bits(program), Tally()
    memory, values = words.table_memory, logic.tracked_window * logic.tracked_channels
    sum_bits = bits + _TRACKED_COUNT_BITS
    tracking.has(logic.num_channels * (logic.tracked_window + logic.decision_delay), **{memory: bits})
    tracking.does(logic.num_channels * activity.num_frames, **{memory: bits})
    tracking.has(program.shape[0] * values, **{memory: sum_bits})
    tracking.has(1, add=sum_bits)
    tracking.does(activity.tracked_spikes * values, add=sum_bits, **{memory: bits + 2 * sum_bits})
    weights = sum(levels.numel() for levels in program.levels) * ((chip.weights.bits or bits) + 1)
    table = logic.num_overlaps * logic.overlap_length * words.table_bits
    rivals = program.shape[0] ** 2
    tracking.has(rivals, **{memory: 1})
    tracking.does(activity.tracked_spikes, output=(program.shape[0] - 1).bit_length() + words.time_bits + 1)
    moved = program.shape[0] * values * sum_bits + weights + table + rivals
    tracking.does(activity.rewrites * moved, output=1, **{memory: 1})
    return tracking


def _encoder(program: Program) -> dict[str, float]:
    """What makes a row's signal. It scales with the bits up to 8, and doubles with each above."""
    inputs = program.chip.inputs
    if inputs.bits is None or inputs.encoding == "bit-serial":
        return {}
    name = "dac" if inputs.encoding == "amplitude" else "pulse_encoder"
    return {name: max(inputs.bits / 8, 2.0 ** (inputs.bits - 8))}


def _count_core(parts: dict[str, Tally], program: Program, indices: list[int], awake: float) -> None:
    """The circuits of a whole core, whichever of its rows are used."""
    chip, words = program.chip, program.chip.circuits
    integrators, adcs = count_converters(program, indices)
    parts["cells"].has(chip.core.rows * chip.core.columns, cell=1)
    parts["drivers"].has(chip.core.rows, awake, driver=1, **_encoder(program))
    parts["adcs"].has(integrators, awake, integrator=1)
    if chip.adc.bits is not None:
        parts["adcs"].has(adcs, awake, adc=adc_scale(chip.adc.bits)[1])
    code_bits = chip.adc.bits or words.score_bits
    parts["partial_sums"].has(adcs, awake, multiply=code_bits * words.gain_bits, add=words.score_bits)


def _count_reads(
    parts: dict[str, Tally], program: Program, logic: DigitalBackend, activity: Activity, indices: list[int]
) -> None:
    """The work of one core: its ring buffers, rows, conversions and partial sums."""
    chip, words, bits = program.chip, program.chip.circuits, _input_bits(program)
    weights, sums = chip.weights, parts["partial_sums"]
    oldest = np.full(logic.num_channels, program.shape[2])
    for index in indices:
        block, reads = program.blocks[index], float(activity.block_frames[index])
        np.minimum.at(oldest, block.channels, block.taps)
        parts["buffers"].does(reads * len(block.taps), latch=bits)
        parts["drivers"].does(activity.row_pulses[index].sum(), driver=1, **_encoder(program))
        # The offset columns, if any, are converted at every read; a filter's only while it is awake.
        columns = weights.num_slices * float(activity.filter_frames[block.filters].sum())
        conversions = chip.inputs.num_reads * (columns + weights.converters_for(0) * reads)
        parts["adcs"].does(conversions, integrator=1)
        if chip.adc.bits is not None:
            parts["adcs"].does(conversions, adc=adc_scale(chip.adc.bits)[0])
        sums.does(
            conversions,
            multiply=(chip.adc.bits or words.score_bits) * words.gain_bits,
            add=words.score_bits,
            latch=words.gain_bits + 2 * words.score_bits,
        )
        if weights.encoding == "offset":
            # Each filter takes off the offset columns' sum, at its own scale.
            sums.does(
                activity.filter_frames[block.filters].sum(),
                multiply=words.score_bits * words.gain_bits,
                add=words.score_bits,
            )
        sums.has(weights.converters_for(len(block.filters)), latch=words.gain_bits)
    depths = program.shape[2] - oldest[oldest < program.shape[2]] + gate_lookahead(chip, logic)
    parts["buffers"].has(depths.sum(), latch=bits)
    parts["buffers"].does(len(depths) * activity.num_frames, latch=bits)
    parts["traffic"].does(len(depths) * activity.num_frames, link=bits)
    filters = filters_on(program, indices)
    sent = activity.filter_frames[filters].sum()
    sums.has(len(filters), latch=words.score_bits)
    sums.does(sent, add=words.score_bits)
    parts["traffic"].does(sent, link=words.score_bits)


def _count_rule(
    parts: dict[str, Tally], program: Program, logic: DigitalBackend, activity: Activity, schedule: Schedule
) -> None:
    words, num_filters = program.chip.circuits, program.shape[0]
    score, lanes, awake = words.score_bits, schedule.decision_lanes, schedule.decision_load
    parts["buffers"].has(num_filters * logic.decision_span, latch=score)
    parts["buffers"].does(activity.filter_frames.sum(), latch=score)
    decision = parts["decision"]
    decision.does(activity.comparisons, compare=score, latch=score)
    decision.does(FIT_STEPS * activity.fits, multiply=score**2, add=score, latch=score)
    decision.has(lanes, awake, compare=score, add=score)
    decision.has(num_filters * _RULE_WORDS[logic.rule], latch=score)
    if logic.rule == "pursuit":
        product = words.table_bits * words.gain_bits
        # Windows overlap, so each subtracts from its own copy of the scores, and lists the spikes it took.
        parts["buffers"].has(num_filters * logic.decision_span, latch=score)
        parts["buffers"].does(activity.comparisons - activity.subtractions, latch=score)
        spike = logic.decision_span.bit_length() + (num_filters - 1).bit_length() + words.gain_bits + score
        decision.has(window_capacity(num_filters), latch=spike)
        decision.has(lanes, awake, multiply=score**2)
        parts["subtraction"].does(activity.subtractions, multiply=product, add=score, latch=2 * score)
        parts["subtraction"].has(lanes, awake, multiply=product, add=score)
        parts["tables"].does(activity.subtractions, **{words.table_memory: words.table_bits})
        entry = logic.overlap_length * words.table_bits + (num_filters - 1).bit_length() + _EXPONENT_BITS
        parts["tables"].has(logic.num_overlaps, **{words.table_memory: entry})
    parts["output"].does(activity.num_spikes, output=label_bits(program, logic))
    parts["output"].has(1, latch=label_bits(program, logic))
