"""Sorting with one cell on each channel. A spike is classified by the cell's resistance before it, and its change."""

from dataclasses import dataclass

import numpy as np
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from xbar_sort.chip.mapping import samples_in
from xbar_sort.sensors.drive import SATURATED_HEADROOM, Amplifier, amplifier_for, drive_warnings
from xbar_sort.sensors.signals import Signal
from xbar_sort.sensors.triggers import MIN_EXAMPLES, Lesson, triggers
from xbar_sort.spikes.trains import Spikes
from xbar_sort.switching.cells import Cells
from xbar_sort.switching.descriptions import SingleCellCard
from xbar_sort.switching.power import full_pulse_energy_j, read_energy_j

_TRIPLETS = 10
_BLOCK_VALUES = 1 << 22


@dataclass(frozen=True)
class Responses:
    """The resistance read before each spike, and its relative change. The last axis counts the spikes."""

    start_ohm: np.ndarray
    change: np.ndarray


@dataclass(frozen=True)
class CellSorting:
    """The outcome of the single-cell sorter.

    Attributes
    ----------
    frames, channels, owners : (triggers,)
        Each trigger's sample index, its channel, and the unit that it was labelled with in calibration, or −1.
    responses : (devices, triggers)
        The cells' responses to those triggers.
    spikes, energy_j
        Each device's sorting, and the energy that its cells dissipated.
    shown_channel, prototype_units, prototypes
        For the report: the channel with the most labelled triggers, its commonest units, and their mean snippets.
    triplets : (triplets, units)
        The responses of one cell to those mean snippets.
    """

    frames: np.ndarray
    channels: np.ndarray
    owners: np.ndarray
    responses: Responses
    spikes: list[Spikes]
    energy_j: np.ndarray
    shown_channel: int
    prototype_units: np.ndarray
    prototypes: np.ndarray
    triplets: Responses
    warnings: list[str]


def sort_with_cells(signal: Signal, card: SingleCellCard, lesson: Lesson, devices: int, seed: int) -> CellSorting:
    """Play each trigger's snippet to its channel's cell, and classify the two reads around it."""
    protocol, rng = card.protocol, np.random.default_rng(seed)
    before = samples_in(protocol.before_ms, signal.rate) if protocol.before_ms else 0
    lags = np.arange(-before, samples_in(protocol.after_ms, signal.rate))
    parts = [
        (found.frames, found.channels, found.samples[found.rows[:, None] + lags, found.channels[:, None]])
        for found in triggers(signal, card.trigger, lags)
    ]
    frames, channels, snippets = map(np.concatenate, zip(*parts, strict=True))
    pulse_s = min(card.drive.pulse_s, 1 / signal.rate)
    cells = Cells(card.cell, (devices, len(signal.levels)), rng, pulse_s)
    amplifier = amplifier_for(signal, card.drive, cells)
    responses, energy, switched, saturated = play_snippets(cells, card, amplifier, snippets, channels, signal.rate)
    owners, shifts = lesson.owners(frames, channels)
    taught = frames < lesson.signal.num_samples
    spikes = []
    for features in np.stack([responses.start_ohm, responses.change], axis=-1):
        units = np.full(len(frames), -1)
        for channel in np.unique(channels):
            own = channels == channel
            units[own] = _classify(features[own], owners[own], taught[own])
        spikes.append(Spikes.of(frames + shifts[units, channels], units)[units >= 0])

    shown = int(np.bincount(channels[owners >= 0], minlength=1).argmax())
    counts = np.bincount(owners[(owners >= 0) & (channels == shown)], minlength=1)
    common = np.argsort(-counts, kind="stable")[: min(protocol.spikes_per_reset, np.count_nonzero(counts))]
    means = np.array([snippets[(owners == unit) & (channels == shown)].mean(axis=0) for unit in common])
    means = means.reshape(len(common), len(lags))
    memory = protocol.spikes_per_reset * signal.num_samples / max(1, np.bincount(channels, minlength=1).max())
    warnings = list(drive_warnings(signal, card.drive, cells, amplifier, switched, saturated, memory))
    fresh = Cells(card.cell, cells.scales.shape, np.random.default_rng(seed), pulse_s)
    triplets = _repeat_triplet(fresh, card, amplifier, means, shown, signal.rate)
    return CellSorting(frames, channels, owners, responses, spikes, energy, shown, common, means, triplets, warnings)


def play_snippets(
    cells: Cells, card: SingleCellCard, amplifier: Amplifier, snippets: np.ndarray, channels: np.ndarray, rate: float
) -> tuple[Responses, np.ndarray, np.ndarray, np.ndarray]:
    """Run the paper's triplet protocol: read, apply a snippet, read again, and reset after every few snippets.

    The results are the responses, each device's energy, a mask of the cells that switched, and the share of each
    cell's snippets that left it saturated.
    """
    (devices, num_channels), length, drive = cells.scales.shape, snippets.shape[1], card.drive
    counts = np.bincount(channels, minlength=num_channels)
    # Every channel's first snippet is played at once, then every second one.
    turns = np.empty(len(channels), np.int64)
    turns[np.argsort(channels, kind="stable")] = np.arange(len(channels)) - np.repeat(counts.cumsum() - counts, counts)
    start, end = np.ones((2, devices, len(channels)))
    energy, switched, saturated = np.zeros(devices), np.zeros(cells.scales.shape, bool), np.zeros(cells.scales.shape)
    size = max(1, _BLOCK_VALUES // (num_channels * max(length, devices)))
    for first in range(0, counts.max(), size):
        block = np.arange(first, min(first + size, counts.max()))
        some = np.flatnonzero((turns >= first) & (turns <= block[-1]))
        at = (slice(None), channels[some], turns[some] - first)
        traces = np.zeros((len(block), length, num_channels), np.float32)
        traces[turns[some] - first, :, channels[some]] = snippets[some]
        resets, stops = block % card.protocol.spikes_per_reset == 0, length * np.arange(1, len(block) + 1)
        played = cells.play(traces.reshape(-1, num_channels), *amplifier, stops, 1 / rate, drive.limit_v, None, resets)
        start[:, some], end[:, some] = cells.read(played.before_ohm)[at], cells.read(played.after_ohm)[at]
        spent = played.energy_j + read_energy_j(drive, played.before_ohm) + read_energy_j(drive, played.after_ohm)
        energy += (spent + resets * full_pulse_energy_j(drive, played.paused_ohm))[at].sum(axis=1)
        switched |= played.peak_v.min(axis=-1) < -cells.thresholds_v[..., 0]
        saturated += ((cells.headroom(played.after_ohm) < SATURATED_HEADROOM) & (block < counts[:, None])).sum(axis=-1)
    return Responses(start, end / start - 1), energy, switched, saturated / np.maximum(counts, 1)


def _classify(features: np.ndarray, owners: np.ndarray, taught: np.ndarray) -> np.ndarray:
    """Classify by quadratic discriminant analysis of resistance and change. Unlabelled triggers are class −1."""
    classes, counts = np.unique(owners[taught], return_counts=True)
    classes = classes[counts >= MIN_EXAMPLES]
    if len(classes) < 2:
        return np.full(len(owners), classes[0] if len(classes) else -1)
    examples = taught & np.isin(owners, classes)
    model = make_pipeline(StandardScaler(), QuadraticDiscriminantAnalysis(reg_param=0.01))
    return model.fit(features[examples], owners[examples]).predict(features)


def _repeat_triplet(
    cells: Cells, card: SingleCellCard, amplifier: Amplifier, means: np.ndarray, channel: int, rate: float
) -> Responses:
    """Repeat the paper's first experiment, which applies the same mean waveforms many times, the weakest first."""
    order = np.argsort(np.abs(means).max(axis=1))
    protocol = card.protocol.model_copy(update={"spikes_per_reset": max(1, len(means))})
    snippets = np.tile(means[order], (_TRIPLETS, 1))
    card, channels = card.model_copy(update={"protocol": protocol}), np.full(len(snippets), channel)
    responses = play_snippets(cells, card, amplifier, snippets, channels, rate)[0]
    return Responses(
        *(part[0].reshape(_TRIPLETS, len(means))[:, np.argsort(order)] for part in vars(responses).values())
    )
