"""A sorter's filters, made from its waveforms and compiled for a chip."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch

from xbar_sort.chip import Chip
from xbar_sort.compiler.placement import place
from xbar_sort.compiler.program import Program, compile_filters
from xbar_sort.sorting.filters.noise_model import NoiseModel
from xbar_sort.sorting.rules.winner_take_all import paper_filters
from xbar_sort.spikes.windows import Window

Rule = Literal["pursuit", "paper"]


@dataclass(frozen=True, eq=False)
class FilterBank:
    """What does not depend on the chip's instance.

    Attributes
    ----------
    waveforms : (filters, samples, channels)
        The spike that each filter stands for, behind the front end, in ``Window.of_waveforms``.
    energies : (filters,)
        Each waveform's squared size in deviations of the whitened noise. Only the pursuit uses them.
    watched : (filters, channels)
        The channels that wake each filter, or None if the chip has no gate.
    """

    program: Program
    rule: Rule
    rate: float
    waveforms: np.ndarray
    energies: np.ndarray
    watched: np.ndarray | None

    @property
    def window(self) -> Window:
        """That of the filters."""
        return Window.of_filters(self.program.chip, self.rate)

    def to(self, device: torch.device) -> "FilterBank":
        levels, scales = (tuple(t.to(device) for t in part) for part in (self.program.levels, self.program.scales))
        return replace(self, program=replace(self.program, levels=levels, scales=scales))


def under_filters(waveforms: np.ndarray, chip: Chip, rate: float) -> np.ndarray:
    """The samples of ``waveforms`` that the filters cover."""
    return waveforms[:, Window.of_filters(chip, rate).inside(Window.of_waveforms(chip, rate))]


def has_filter(waveforms: np.ndarray, chip: Chip, rate: float) -> np.ndarray:
    """A mask of the waveforms that are not zero all over the filters' window."""
    return np.asarray(under_filters(waveforms, chip, rate).any(axis=(1, 2)))


def whitened_filters(
    waveforms: np.ndarray, noise: NoiseModel, distances: np.ndarray, chip: Chip, rate: float
) -> np.ndarray:
    """Filters (units, taps, channels) for the pursuit rule. They are zero wherever a unit needs no weight."""
    cut = under_filters(waveforms, chip, rate)
    channels = _strongest_channels(cut, noise.variances, distances, chip.mapping.max_channels)
    filters = noise.filters(cut, np.broadcast_to(channels[:, None], cut.shape))
    if chip.mapping.kept_energy == 1:
        return filters
    return noise.filters(cut, _trimmed(np.square(filters) * noise.variances, chip.mapping.kept_energy))


def _strongest_channels(waveforms: np.ndarray, variances: np.ndarray, distances: np.ndarray, most: int) -> np.ndarray:
    """For each unit, a mask of its ``most`` strongest live channels.

    Channels that it does not reach come nearest first: they serve as references for shared noise.
    """
    live = variances > 0
    energy = np.square(waveforms).sum(axis=1) / np.where(live, variances, np.inf)
    supports = np.zeros(energy.shape, bool)
    for unit, sizes in enumerate(energy):
        supports[unit, np.lexsort((distances[sizes.argmax()], -sizes, ~live))[:most]] = True
    return supports & live


def _trimmed(energy: np.ndarray, kept: float) -> np.ndarray:
    """A mask of the channels that hold ``kept`` of each unit's energy, and of the taps that hold that of theirs."""
    by_channel = energy.sum(axis=1)
    order = np.argsort(-by_channel, axis=1, kind="stable")
    falling = np.take_along_axis(by_channel, order, axis=1)
    channels = np.zeros(by_channel.shape, bool)
    np.put_along_axis(channels, order, falling.cumsum(axis=1) - falling < kept * falling.sum(axis=1, keepdims=True), 1)
    by_tap = np.einsum("utc,uc->ut", energy, channels)
    spare = (1 - kept) / 2 * by_tap.sum(axis=1, keepdims=True)
    taps = (by_tap.cumsum(axis=1) > spare) & (by_tap[:, ::-1].cumsum(axis=1)[:, ::-1] > spare)
    return taps[:, :, None] & channels[:, None]


def needed_weights(filters: np.ndarray) -> np.ndarray:
    """The mask (units, channels, taps) of the weights that a pursuit's filters need cells for."""
    return (filters != 0).transpose(0, 2, 1)


def pursuit_bank(
    waveforms: np.ndarray,
    filters: np.ndarray,
    levels: np.ndarray,
    chip: Chip,
    rate: float,
    trained: np.ndarray | None = None,
) -> FilterBank:
    """Compile whitened ``filters``, or in their place the same after training. ``levels`` is each channel's noise."""
    program = _compile(filters if trained is None else trained, needed_weights(filters), chip, rate)
    energies = np.einsum("utc,utc->u", filters, under_filters(waveforms, chip, rate), dtype=np.float64)
    return FilterBank(program, "pursuit", rate, waveforms, energies, _watched(waveforms, levels, chip))


def paper_bank(waveforms: np.ndarray, levels: np.ndarray, chip: Chip, rate: float) -> FilterBank:
    """Compile the templates themselves, each on every channel that it is given for."""
    cut = under_filters(waveforms, chip, rate)
    filters, full_scale = paper_filters(cut, chip.weights.bits)
    needed = np.repeat(np.asarray(cut.any(axis=1))[:, :, None], cut.shape[1], axis=2)
    program = _compile(filters, needed, chip, rate, full_scale)
    return FilterBank(program, "paper", rate, waveforms, np.zeros(len(cut)), _watched(waveforms, levels, chip))


def _compile(
    filters: np.ndarray, needed: np.ndarray, chip: Chip, rate: float, full_scale: float | None = None
) -> Program:
    weights = torch.as_tensor(filters.transpose(0, 2, 1), dtype=torch.float32)
    return compile_filters(weights, place(needed, chip, rate), chip, full_scale)


def _watched(waveforms: np.ndarray, levels: np.ndarray, chip: Chip) -> np.ndarray | None:
    if chip.gate.threshold is None:
        return None
    peaks = np.abs(waveforms).max(axis=1) / np.where(levels > 0, levels, np.inf)
    ranks = np.argsort(np.argsort(-peaks, axis=1, kind="stable"), axis=1)
    return (ranks < chip.gate.channels) & (peaks > 0)
