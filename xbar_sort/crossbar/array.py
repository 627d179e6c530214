"""Programming one crossbar array, and computing the effective weights that its columns then apply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xbar_sort.crossbar.design import ArrayDesign
from xbar_sort.crossbar.encoding import decode, encode, join_pairs
from xbar_sort.crossbar.half_select import disturb
from xbar_sort.crossbar.site import ArrayRegion, corner_shape
from xbar_sort.crossbar.wires import attenuation, compensated_targets, effective_conductance
from xbar_sort.devices.cell import Cell
from xbar_sort.devices.model import DeviceModel, Draws


@dataclass(frozen=True)
class Array:
    """The used sub-array (the "corner") of a programmed core, on each of several simulated chips.

    Attributes
    ----------
    conductance : (chips, rows, columns)
        In siemens, at the time of the recording.
    gain : (chips, sites)
        The digital factor that undoes headroom left for the wires, and drift if that is compensated.
    pulses, failed : (chips,)
        Write pulses spent, and cells that never passed verification.
    """

    conductance: Tensor
    gain: Tensor
    pulses: Tensor | int = 0
    failed: Tensor | int = 0


def target_conductance(states: Tensor, cell: DeviceModel) -> Tensor:
    """Map cell states in [0, 1] to conductances in siemens, from g_off to g_on."""
    return cell.g_off_siemens + states * (cell.g_on_siemens - cell.g_off_siemens)


def program_array(
    blocks: Sequence[tuple[ArrayRegion, Tensor]], design: ArrayDesign, draws: Draws, num_chips: int = 1
) -> Array:
    """Program quantised weights (rows, filters) into their regions of a core on each chip, and apply drift."""
    cell, core, programming = design.cell, design.core, design.programming
    target = wanted = blocks[0][1].new_full(corner_shape([site for site, _ in blocks], core), cell.g_off_siemens)
    for site, levels in blocks:
        target = wanted = site.put(target_conductance(encode(levels, design.weights), cell), wanted, core)
    gains = [target.new_ones(num_chips, 1, 1) for _ in blocks]
    if core.compensate_wires:
        for index, (site, _) in enumerate(blocks):
            raised, headroom = _cancel_wires(wanted, site, design)
            target, gains[index] = site.put(raised, target, core), gains[index] / headroom
    target = target.expand(num_chips, -1, -1)
    written = cell.write(target, programming, draws)
    if core.write_scheme == "half-voltage":
        assert isinstance(cell, Cell)
        disturbed = disturb(written.conductance, target, cell, core, draws, written.stuck)
        written = replace(written, conductance=disturbed)
    conductance = cell.age(written, programming, draws)
    if cell.kind == "binary":
        # Use a straight-through gradient, or each cell's log-normal variation would scale it.
        conductance = conductance.detach() + (target - target.detach())
    if programming.compensate_drift in ("gain", "both"):
        # Cells whose targets were shifted to offset drift are not meant to keep their fresh state.
        meant = target if programming.compensate_drift == "both" else written.conductance
        for index, (site, levels) in enumerate(blocks):
            states = (site.take(state, core) for state in (meant, conductance))
            fresh, aged = (_reference_read(state, levels, design) for state in states)
            gains[index] = gains[index] * torch.where((fresh > 0) & (aged > 0), fresh / aged, 1.0)
    return Array(
        conductance,
        torch.cat(gains, dim=1).squeeze(2),
        written.pulses.sum((1, 2)),
        written.failed.sum((1, 2)),
    )


def _cancel_wires(wanted: Tensor, site: ArrayRegion, design: ArrayDesign) -> tuple[Tensor, Tensor]:
    """Raise a region's target conductances to cancel its IR drop. Return them, and the signal gain that remains."""
    core, off, on = design.core, design.cell.g_off_siemens, design.cell.g_on_siemens
    circuit = site.circuit(wanted, core)
    raised, headroom = compensated_targets(circuit, core, off, off, on)
    if core.idle_lines == "isolated" and off and circuit.numel() > len(site.rows) * len(site.columns):
        # That solve takes cells that are cut off for off cells, which load the lines. Discount their load.
        for _ in range(2):
            cells = raised.detach()
            surplus = attenuation(cells, core, off) / attenuation(site.circuit(cells, core), core, off)
            raised, headroom = compensated_targets(
                off + (circuit - off) * surplus.nan_to_num(1.0).clamp_max(1), core, off, off, on
            )
    return site.take(raised, core), headroom


@torch.no_grad()
def _reference_read(conductance: Tensor, levels: Tensor, design: ArrayDesign) -> Tensor:
    """Sum the filters' outputs when each is driven by its own weights, without read noise or IR drop."""
    weights = decode(join_pairs(conductance, design.weights), design.weights, dim=-1)
    return (weights * levels).sum((1, 2), keepdim=True)


def fold_array(corner: Tensor, site: ArrayRegion, design: ArrayDesign) -> tuple[Tensor, Tensor | None]:
    """Return a region's effective weights: the mean and any variance of each ADC's reading for each row at full scale.

    Both are (chips, rows, converters), in units of g_on - g_off. The mean is exact for linear cells.
    A cell's read noise is attenuated by the wires as its own current is, which leaves out the share
    that reaches other columns.
    """
    cell, core = design.cell, design.core
    span = cell.g_on_siemens - cell.g_off_siemens
    circuit = site.circuit(corner, core)
    effective = site.take(effective_conductance(circuit, core, cell.g_off_siemens), core)
    mean = join_pairs(effective, design.weights) / span
    if cell.read_noise_kind == "none":
        return mean, None
    deviation = cell.read_deviation(site.take(circuit.detach(), core)) / span
    if core.row_wire_ohm or core.column_wire_ohm:
        deviation = deviation * site.take(attenuation(circuit.detach(), core, cell.g_off_siemens), core)
    return mean, join_pairs(deviation.square(), design.weights, sign=1)
