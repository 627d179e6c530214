"""Write disturbance: what the Vdd/2 scheme does to the half-selected cells on a written cell's row and column."""

import torch
from torch import Tensor

from xbar_sort.crossbar.core import Core
from xbar_sort.devices.cell import Cell
from xbar_sort.devices.model import Draws, Programming
from xbar_sort.devices.state import switching_voltages, write_cells
from xbar_sort.errors import InputError


def disturb(
    conductance: Tensor, target: Tensor, cell: Cell, core: Core, draws: Draws, stuck: Tensor | None = None
) -> Tensor:
    """Return the conductances after a cell-by-cell write, row 0 first and each row from column 0.

    The array starts off, and each cell with a target above the off state gets a SET pulse: Vdd on itself, and
    Vdd/2 on the rest of its row and column. A cell switches when it sees more than its own switching voltage.
    Its own pulse takes it to ``conductance`` from any state; a half pulse turns it fully on. With
    ``core.erase_disturbed``, the off cells that were turned on then each get a RESET pulse in the same way.

    Parameters
    ----------
    conductance : Tensor
        What each cell would hold if it were written alone, in siemens, (..., rows, columns).
    target : Tensor
        What was asked for, in siemens, with the same shape.
    cell, core
        The switching voltages, and the write's. Nothing changes unless the scheme is "half-voltage".
    draws : Draws
        For each cell's switching voltages, and for the on or off state that a disturbed cell lands in.
    stuck : Tensor, optional
        Mask of the cells that no pulse changes.

    Returns
    -------
    Tensor
        Siemens. The gradient passes through the cells that keep ``conductance``.
    """
    if core.write_scheme != "half-voltage":
        return conductance
    if conductance.ndim < 2 or conductance.shape != target.shape:
        raise InputError(
            "Conductances and targets need one shape (..., rows, columns), but have "
            f"{tuple(conductance.shape)} and {tuple(target.shape)}."
        )
    set_v, reset_v = switching_voltages(conductance, cell, draws)
    working = cell.model_copy(update={"stuck_on": 0.0, "stuck_off": 0.0})
    one_pulse = Programming.model_validate({})
    on_state, off_state = (
        write_cells(torch.full_like(conductance, level), working, one_pulse, draws).conductance
        for level in (cell.g_on_siemens, cell.g_off_siemens)
    )
    if stuck is not None:
        set_v, reset_v = set_v.masked_fill(stuck, torch.inf), reset_v.masked_fill(stuck, torch.inf)
    # The margin keeps a target that is the off state but for rounding from being written.
    written = target > cell.g_off_siemens + 1e-6 * cell.g_on_siemens

    # A cell's own pulse undoes the half pulses before it. A binary cell that is on has nowhere further to go.
    exposed = written.logical_not() & _shares_line(written)
    if cell.kind != "binary":
        exposed = exposed | _later(written, -1) | _later(written, -2)
    turned_on = exposed & (set_v < core.write_set_voltage_v / 2)
    left_off = written & (set_v >= core.write_set_voltage_v)

    if core.erase_disturbed:
        # RESET pulses only ever turn cells off, so their order does not matter.
        erased = turned_on & written.logical_not()
        seen_v = core.write_reset_voltage_v / 2 * (erased.to(reset_v.dtype) + _shares_line(erased))
        reset = reset_v < seen_v
        turned_on, left_off = turned_on & reset.logical_not(), left_off | (written & reset)
    if stuck is not None:
        left_off = left_off & stuck.logical_not()
    return torch.where(left_off, off_state, torch.where(turned_on, on_state, conductance))


def _shares_line(pulsed: Tensor) -> Tensor:
    return pulsed.any(-1, keepdim=True) | pulsed.any(-2, keepdim=True)


def _later(pulsed: Tensor, axis: int) -> Tensor:
    """Mark the cells for which a cell further along ``axis`` is pulsed."""
    return pulsed.cumsum(axis) < pulsed.sum(axis, keepdim=True)
