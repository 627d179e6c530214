"""Pricing a program's run: counts times circuit figures, and the energy of the emulated cells."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

from xbar_sort.chip import Chip
from xbar_sort.compiler.placement import count_cores
from xbar_sort.compiler.program import Program
from xbar_sort.cost.activity import Activity, DigitalBackend
from xbar_sort.cost.parts import Tally, count_parts, label_bits
from xbar_sort.cost.schedule import label_delays, make_schedule
from xbar_sort.cost.sheet import Cost, Part
from xbar_sort.crossbar.array import Array
from xbar_sort.crossbar.power import read_energy
from xbar_sort.errors import InputError

_ARITHMETIC, _MEMORY = ("add", "multiply", "compare"), ("latch", "sram")
# What a weight store would keep of an analogue weight.
_ANALOGUE_BITS = 8


@dataclass(frozen=True)
class _Usage:
    """All that does not depend on the circuit figures.

    ``half_selected_siemens`` is the conductance that shares a line with a written cell, summed over pulses.
    """

    parts: dict[str, Tally]
    duration_s: float
    cells_j: float
    wires_j: float
    row_pulses: float
    write_pulses: float
    half_selected_siemens: float
    rewrites: int


def compute_cost(
    program: Program,
    arrays: Mapping[int, Array],
    logic: DigitalBackend,
    activity: Activity,
    each: Callable[..., Iterator] = map,
) -> Cost:
    """The cost of ``activity`` on the first chip of ``arrays``, which holds each used core by its index.

    Programming enters as a power: the energy of one write of all cells over ``programming.refresh_s``, or
    else over ``programming.age_s``, which is how often a rewrite would keep the emulated accuracy. So no
    power depends on the recording's length. With neither, it is only reported, as ``write_energy_j``.
    ``each`` maps a function over the blocks, and may do so on threads.
    """
    if activity.num_frames < 1:
        raise InputError("a run of no samples has no cost; give a recording with at least one")
    chip, duration_s = program.chip, activity.num_frames / logic.rate
    schedule = make_schedule(program, logic, activity)
    usage = _measure(program, arrays, activity, count_parts(program, logic, activity, schedule), duration_s, each)
    breakdown, low, high = (_price(usage, chip, chip.circuits.values(c)) for c in (None, "low", "high"))
    delays = label_delays(program, logic, schedule)
    return Cost(
        latency_s=sum(delays.values()),
        compute_latency_s=delays["compute"],
        energy_j=sum(part.energy_j for part in breakdown.values()),
        power_w=sum(part.power_w for part in breakdown.values()),
        leakage_w=breakdown["leakage"].power_w,
        area_mm2=sum(part.area_mm2 for part in breakdown.values()),
        num_cores=count_cores(program.blocks),
        breakdown=breakdown,
        delays_s=delays,
        figures=chip.circuits.figures,
        low_power_w=sum(part.power_w for part in low.values()),
        high_power_w=sum(part.power_w for part in high.values()),
        low_leakage_w=low["leakage"].power_w,
        high_leakage_w=high["leakage"].power_w,
        write_energy_j=_write_energy(usage, chip, chip.circuits.values()),
        duration_s=float(duration_s),
        rate_hz=float(logic.rate),
        num_channels=int(logic.num_channels),
        num_spikes=int(activity.num_spikes),
        max_rate_hz=schedule.max_rate_hz,
        limit=schedule.limit,
        output_bits_per_s=float(activity.num_spikes * label_bits(program, logic) / duration_s),
        raw_bits_per_s=float(logic.num_channels * logic.rate * chip.circuits.sample_bits),
        notes=tuple(_omissions(chip, schedule.max_rate_hz >= logic.rate)),
    )


def join_costs(costs: Sequence[Cost]) -> Cost:
    """The cost of stretches run one after another, on a chip with room for the largest part of any of them."""
    if len(costs) == 1:
        return costs[0]
    duration_s = sum(cost.duration_s for cost in costs)

    def mean(name: str) -> float:
        return float(sum(getattr(cost, name) * cost.duration_s for cost in costs) / duration_s)

    breakdown = {}
    for name in costs[0].breakdown:
        energy_j = sum(cost.breakdown[name].energy_j for cost in costs)
        breakdown[name] = Part(energy_j, energy_j / duration_s, max(cost.breakdown[name].area_mm2 for cost in costs))
    powers = ("power_w", "leakage_w", "low_power_w", "high_power_w", "low_leakage_w", "high_leakage_w")
    means: dict[str, Any] = {name: mean(name) for name in (*powers, "output_bits_per_s", "write_energy_j")}
    slowest = min(costs, key=lambda cost: cost.max_rate_hz)
    return replace(
        max(costs, key=lambda cost: cost.latency_s),
        **means,
        energy_j=sum(cost.energy_j for cost in costs),
        area_mm2=sum(part.area_mm2 for part in breakdown.values()),
        num_cores=max(cost.num_cores for cost in costs),
        breakdown=breakdown,
        duration_s=duration_s,
        num_spikes=sum(cost.num_spikes for cost in costs),
        max_rate_hz=slowest.max_rate_hz,
        limit=slowest.limit,
        notes=slowest.notes,
    )


def _measure(
    program: Program,
    arrays: Mapping[int, Array],
    activity: Activity,
    parts: dict[str, Tally],
    duration_s: float,
    each: Callable[..., Iterator],
) -> _Usage:
    """Add what the cells take, and the circuits that write them, to the counted parts."""
    chip, core = program.chip, program.chip.core
    cells_j = wires_j = write_pulses = half_selected = 0.0

    def energy(index: int) -> tuple[float, float]:
        block, inputs = program.blocks[index], (activity.row_duty[index], activity.drives[index])
        return read_energy(arrays[block.core].conductance[0], block.site, chip, *inputs)

    for in_cells, in_wires in each(energy, range(len(program.blocks))):
        cells_j, wires_j = cells_j + in_cells, wires_j + in_wires
    for array in arrays.values():
        pulses = float(array.pulses if isinstance(array.pulses, int) else array.pulses[0])
        write_pulses += pulses
        if core.write_scheme == "half-voltage":
            rows, columns = array.conductance.shape[1:]
            # While the array fills, half of its final conductance is there on average.
            used = float(array.conductance[0].sum()) * (1 / rows + 1 / columns) / 2
            half_selected += pulses * (used + (core.rows - rows + core.columns - columns) * chip.cell.g_off_siemens)
    parts = parts | {"programming": Tally(), "refresh": Tally()}
    parts["programming"].has(count_cores(program.blocks) * (core.rows + core.columns), 0, write_driver=1)
    if chip.programming.refresh_s is not None:
        bits = (chip.weights.bits or _ANALOGUE_BITS) + 1
        parts["refresh"].has(sum(levels.numel() for levels in program.levels), **{chip.circuits.table_memory: bits})
    row_pulses = float(sum(pulses.sum() for pulses in activity.row_pulses))
    return _Usage(
        parts, float(duration_s), cells_j, wires_j, row_pulses, write_pulses, half_selected, activity.rewrites
    )


def _write_energy(usage: _Usage, chip: Chip, figures: dict[str, float]) -> float:
    """Joules to write every cell once: V² g_on t for each pulse, and a conversion if it is verified."""
    half_voltage = chip.core.write_scheme == "half-voltage"
    volts = chip.core.write_set_voltage_v if half_voltage else figures["write_voltage_v"]
    emulated = chip.programming.verify_tolerance_siemens is not None
    assumed = not emulated and chip.cell.kind == "multilevel"
    siemens = usage.write_pulses * chip.cell.g_on_siemens + usage.half_selected_siemens / 4
    checks_j = usage.write_pulses * (figures["adc_j"] + figures["driver_j"]) * (emulated or assumed)
    return (volts**2 * siemens * figures["write_time_s"] + checks_j) * (figures["pulses_per_write"] if assumed else 1)


def _price(usage: _Usage, chip: Chip, figures: dict[str, float]) -> dict[str, Part]:
    def area_of(units: dict[str, float], without: tuple[str, ...] = ()) -> float:
        return sum(count * figures[f"{name}_um2"] for name, count in units.items() if name not in without)

    tallies, share = usage.parts.values(), figures["control_share"]
    um2 = {name: area_of(tally.units) for name, tally in usage.parts.items()}
    um2["control"] = share * sum(
        tally.units.get(name, 0) * figures[f"{name}_um2"] for tally in tallies for name in _ARITHMETIC
    )
    # A word crosses half the side of a square chip, on average.
    prices = figures | {"link_j": figures["link_j_per_mm"] * sqrt(sum(um2.values())) / 2e3}
    joules = {
        name: tally.joules + sum(count * prices[f"{action}_j"] for action, count in tally.actions.items())
        for name, tally in usage.parts.items()
    }
    joules["control"] = share * sum(
        tally.actions.get(name, 0) * figures[f"{name}_j"] for tally in tallies for name in _ARITHMETIC + _MEMORY
    )
    joules["cells"], joules["wires"] = usage.cells_j, usage.wires_j
    row_j = chip.core.columns * figures["cell_capacitance_f"] * chip.inputs.read_voltage_v**2
    supply_loss = 1 / figures["read_efficiency"] - 1
    joules["drivers"] += usage.row_pulses * row_j + supply_loss * (usage.cells_j + usage.wires_j)

    refresh_s, age_s = chip.programming.refresh_s, chip.programming.age_s
    if period_s := refresh_s or age_s:
        once_j = _write_energy(usage, chip, figures)
        once_j += sum(bits * figures[f"{name}_j"] for name, bits in usage.parts["refresh"].units.items())
        joules["refresh" if refresh_s else "programming"] = once_j * usage.duration_s / period_s
    if usage.rewrites:
        joules["programming"] += usage.rewrites * _write_energy(usage, chip, figures)

    # Cells have no bias between reads, and memory is never switched off.
    unpowered = ("cell", *_MEMORY)
    powered_um2 = um2["control"] + sum(
        area_of(tally.units, unpowered) - (1 - figures["sleep_share"]) * area_of(tally.idle, unpowered)
        for tally in tallies
    )
    bits = sum(tally.units.get(name, 0) for tally in tallies for name in _MEMORY)
    leakage_w = powered_um2 * figures["logic_leakage_w_per_um2"] + bits * figures["memory_leakage_w"]
    joules["leakage"] = leakage_w * usage.duration_s
    return {
        name: Part(float(energy), float(energy / usage.duration_s), um2.get(name, 0) / 1e6)
        for name, energy in joules.items()
    }


def _omissions(chip: Chip, keeps_up: bool) -> Iterator[str]:
    if chip.adc.bits is None:
        yield "adc.bits is none, so no ADC is costed"
    elif not chip.adc.conversion_time_s:
        yield "adc.conversion_time_s is 0, so conversions take no time"
    if chip.inputs.bits is None:
        yield "inputs.bits is none, so no DAC is costed"
    if chip.cell.drift and not (chip.programming.age_s or chip.programming.refresh_s):
        yield "programming.age_s is 0, so the rewrites that keep drifting cells fresh are not costed"
    if not keeps_up:
        yield "the chip falls behind the samples, and the latency leaves out a backlog that grows without end"
