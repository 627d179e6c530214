"""A compiled sorter: what stays the same from one recording, and one instance of the chip, to the next."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from spikeinterface.core import Templates

from xbar_sort.chip import Chip
from xbar_sort.compiler.placement import count_cores
from xbar_sort.cost.activity import DigitalBackend
from xbar_sort.cost.sheet import Cost
from xbar_sort.io.output.folders import new_folder
from xbar_sort.sorting.filters.bank import FilterBank, Rule
from xbar_sort.sorting.matching.programming import pursuit_window
from xbar_sort.sorting.preprocessing.front_end import band_pass_sections
from xbar_sort.sorting.rules.pursuit.tables import BORDER
from xbar_sort.sorting.rules.winner_take_all import winner_radius
from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.windows import Window
from xbar_sort.switching.gate_cells import gate_cell

_KEPT_NOISE_SAMPLES = 4096


@dataclass(frozen=True, eq=False)
class NoiseSample:
    """A little of a recording's noise (samples, channels), and the levels that its gate's thresholds rest on."""

    traces: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, noise_sample: np.ndarray, levels: np.ndarray) -> "NoiseSample":
        return cls(noise_sample[:_KEPT_NOISE_SAMPLES].copy(), levels)


@dataclass(frozen=True, eq=False)
class SortProgram:
    """The result of ``compile_templates``. ``sort(recording, program=...)`` runs it.

    Attributes
    ----------
    chip, rule
        What it was compiled for.
    sampling_frequency, channel_ids, unit_ids
        Those of its templates.
    band_passed
        Whether its front end filters the recording.
    """

    chip: Chip
    rule: Rule
    sampling_frequency: float
    channel_ids: np.ndarray
    unit_ids: np.ndarray
    band_passed: bool
    # Whether the waveforms are in microvolts, or in the recording's stored units.
    _in_microvolts: bool
    # The cores' channels, as indices into ``channel_ids``.
    _order: np.ndarray
    # None if no unit has a waveform. Its first filters are the units ``_reported``, and the rest background.
    _bank: FilterBank | None
    _reported: np.ndarray
    # For each unit, the frames from its peak to its spike time.
    _shifts: np.ndarray
    # Of the recording that it was compiled with, if any. Only the estimate of the cost uses it.
    _noise: NoiseSample | None = None
    # False if the waveforms are right only in proportion to each other, until they meet a recording.
    _has_scale: bool = True

    @property
    def num_cores(self) -> int:
        return 0 if self._bank is None else count_cores(self._bank.program.blocks)

    @property
    def num_background_units(self) -> int:
        """Filters for spikes that no template names. They compete, and are not reported."""
        return 0 if self._bank is None else len(self._bank.waveforms) - len(self._reported)

    def cost(self, spike_rate_hz: float = 10.0, seed: int = 0) -> Cost:
        """Estimate a minute's cost, if every unit fires at ``spike_rate_hz`` on the chip that ``seed`` names.

        Background units are taken to fire as often. ``sort`` counts the cost of a real run.
        """
        from xbar_sort.sorting.pipeline.estimate import estimate_cost

        return estimate_cost(self, spike_rate_hz, seed).cost

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write a folder that `load_program` reads. With `overwrite`, it may replace an earlier output."""
        from xbar_sort.sorting.pipeline.program_folder import write_program

        with new_folder(folder, overwrite) as draft:
            write_program(self, draft)

    def __repr__(self) -> str:
        return (
            f"SortProgram({len(self.unit_ids)} units, {len(self.channel_ids)} channels, {self.num_cores} cores of "
            f"{self.chip.name!r}, rule={self.rule!r})"
        )


def program_logic(program: SortProgram, num_overlaps: int) -> DigitalBackend:
    """The digital side of a program that has filters, and whose pursuit stores so many pairs of them."""
    bank = program._bank
    assert bank is not None
    step, margin, lags = pursuit_window(bank) if bank.rule == "pursuit" else (1, winner_radius(bank.rate), 0)
    gate = program.chip.gate
    lookahead = 0 if bank.watched is None else gate.lookahead(bank.rate)
    blanking = program.chip.blanking
    return DigitalBackend(
        rule=bank.rule,
        rate=bank.rate,
        num_channels=len(program.channel_ids),
        num_reported=len(program._reported),
        filter_sections=len(band_pass_sections(bank.rate)) if program.band_passed else 0,
        watched=bank.watched,
        window_after=bank.window.after,
        decision_delay=step - 1 + margin + (BORDER if lags else 0) + max(0, lookahead - bank.window.after),
        decision_span=step + 2 * margin,
        num_overlaps=num_overlaps,
        blanker_lead=0 if blanking.threshold is None else blanking.lengths(bank.rate)[0],
        overlap_length=lags,
        gate_cell=gate_cell(gate, bank.rate) if gate.is_volatile else None,
    )


def named_spikes(program: SortProgram, found: Spikes) -> Spikes:
    """The named units' spikes among a matcher's, by unit index and in the user's alignment."""
    found = found[found.units < len(program._reported)]
    units = program._reported[found.units]
    return Spikes(found.frames + program._shifts[units], units, found.amplitudes)


def named_templates(program: SortProgram) -> Templates | None:
    """The named units' waveforms behind the front end, in one window that keeps each one's alignment."""
    if program._bank is None:
        return None
    own = Window.of_waveforms(program.chip, program.sampling_frequency)
    early, late = int(program._shifts.max(initial=0)), -int(program._shifts.min(initial=0))
    window, order = Window(own.before + early, own.length + early + late), np.argsort(program._order)
    waveforms = np.zeros((len(program.unit_ids), window.length, len(order)), np.float32)
    for unit, waveform in zip(program._reported, program._bank.waveforms, strict=False):
        waveforms[unit, early - program._shifts[unit] :][: own.length] = waveform.take(order, axis=1)
    return Templates(
        templates_array=waveforms,
        sampling_frequency=program.sampling_frequency,
        nbefore=window.before,
        is_in_uV=program._in_microvolts,
        channel_ids=program.channel_ids,
        unit_ids=program.unit_ids,
    )
