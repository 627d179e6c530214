"""The 16×16 array of Fig. 9: writing four filters, and the currents of its columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import load_chip
from xbar_sort.crossbar.array import program_array
from xbar_sort.crossbar.encoding import encode
from xbar_sort.crossbar.site import ArrayRegion
from xbar_sort.emulator.noise import core_draws
from xbar_sort.report.findings import Finding
from xbar_sort.sorting.filters.bank import under_filters
from xbar_sort.sorting.rules.winner_take_all import paper_filters
from xbar_sort.spikes.windows import Window
from xbar_sort.studies.papers.shi.cases import Case
from xbar_sort.studies.papers.shi.published import SOURCE

SIDE, NUM_FILTERS, NUM_ARRAYS = 16, 4, 100
_VOLTAGES = np.linspace(1.5, 4.5, 31)


@dataclass(frozen=True, eq=False)
class Demonstration:
    """The programmed arrays of Fig. 9.

    Maps are (rows, columns), with the arrays side by side. A filter takes eight columns, so an array holds two.

    Attributes
    ----------
    wanted
        The cells that are to be on.
    written_siemens, disturbed_siemens
        One instance, if a pulse reaches only its own cell, and after the Vdd/2 write at ``paper_voltage_v``.
    currents_a
        Each column's, on the first of those, with every row at the read voltage.
    voltages_v, right_shares, paper_share
        The share of cells that the Vdd/2 write leaves in the right state: against Vdd, and at the paper's.
    """

    wanted: np.ndarray
    written_siemens: np.ndarray
    disturbed_siemens: np.ndarray
    currents_a: np.ndarray
    voltages_v: np.ndarray
    right_shares: np.ndarray
    paper_voltage_v: float
    paper_share: float


def demonstration_levels(case: Case) -> np.ndarray:
    """Return the largest one-channel templates around their peaks, as quantised weights (rows, filters)."""
    chip, rate, setup = load_chip("shi2022"), case.recording.sampling_frequency, case.setup
    filters, top = paper_filters(under_filters(setup.templates, chip, rate), chip.weights.bits)
    lines = np.pad(filters.transpose(0, 2, 1).reshape(-1, filters.shape[1]), ((0, 0), (SIDE, SIDE))) / top
    largest = np.resize(np.argsort(-np.abs(lines).max(axis=1), kind="stable"), NUM_FILTERS)
    first = SIDE + Window.of_filters(chip, rate).before - SIDE // 3
    return np.asarray(lines[largest, first : first + SIDE].T)


def demonstrate(levels: np.ndarray, seed: int) -> Demonstration:
    """Write quantised filters (``SIDE``, ``NUM_FILTERS``) to passive arrays of the paper's cells."""
    chip = load_chip("shi2022", {"core.rows": SIDE, "core.columns": SIDE, "core.idle_lines": "grounded"})
    weights = torch.tensor(levels, dtype=torch.float32)
    wanted = encode(weights, chip.weights).numpy() > 0.5

    def half_selected(voltage_v: float) -> np.ndarray:
        scheme = {"core.write_scheme": "half-voltage", "core.write_set_voltage_v": voltage_v}
        return _write(weights, load_chip(chip, scheme), seed)

    def right(siemens: np.ndarray) -> float:
        return float(((siemens > np.sqrt(chip.cell.g_on_siemens * chip.cell.g_off_siemens)) == wanted).mean())

    written, disturbed = _write(weights, chip, seed)[0], half_selected(chip.core.write_set_voltage_v)
    return Demonstration(
        wanted=wanted,
        written_siemens=written,
        disturbed_siemens=disturbed[0],
        currents_a=chip.inputs.read_voltage_v * written.sum(axis=0),
        voltages_v=_VOLTAGES,
        right_shares=np.array([right(half_selected(voltage)) for voltage in _VOLTAGES.tolist()]),
        paper_voltage_v=chip.core.write_set_voltage_v,
        paper_share=right(disturbed),
    )


def _write(weights: torch.Tensor, chip: Chip, seed: int) -> np.ndarray:
    """Program the weights, and return the conductances (instances, rows, columns)."""
    site = ArrayRegion(np.arange(SIDE), np.arange(SIDE))
    parts = weights.split(chip.weights.filters_in(SIDE), dim=1)
    arrays = [program_array([(site, part)], chip, core_draws(seed, i), NUM_ARRAYS) for i, part in enumerate(parts)]
    return torch.cat([array.conductance for array in arrays], dim=2).numpy()


def demonstration_findings(shown: Demonstration, case: Case) -> Iterator[Finding]:
    data = f"{case.source}: {NUM_FILTERS} filters of {SIDE} samples, on two emulated {SIDE}×{SIDE} arrays"
    counts, best = shown.wanted.sum(axis=0), shown.right_shares.argmax()
    each = 1e3 * shown.currents_a[counts > 0] / counts[counts > 0]
    yield Finding(
        source=SOURCE,
        quantity="Column current for each cell that is on (Fig. 9f)",
        published="constant",
        ours=f"{each.mean():.2f} ± {each.std():.2f} mA",
        data=data,
        reason="The paper's text gives no figure. Ours is the mean and the deviation over the used columns, with "
        "undisturbed writes; it follows from the assumed on state.",
    )
    yield Finding(
        source=SOURCE,
        quantity=f"Cells right after the Vdd/2 write at {shown.paper_voltage_v:g} V (Fig. 9e)",
        published="a good match",
        ours=f"{shown.paper_share:.1%}",
        data=f"{data}, {NUM_ARRAYS} times",
        reason=f"Half of {shown.paper_voltage_v:g} V is inside the paper's range of SET voltages, so our half-selected "
        "cells switch. That range is from DC sweeps; pulses need more, and the paper does not say how much. Our "
        f"best Vdd is {shown.voltages_v[best]:.1f} V, with {shown.right_shares[best]:.1%}.",
    )
