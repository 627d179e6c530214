"""A sorter of texels (template-matching pixel circuits). Each channel has a row for each unit that triggers it."""

from dataclasses import dataclass, replace

import numpy as np

from xbar_sort.sensors import texels
from xbar_sort.sensors.signals import Signal
from xbar_sort.sensors.triggers import MIN_EXAMPLES, Lesson, Triggered, triggers
from xbar_sort.spikes.trains import Spikes
from xbar_sort.switching.descriptions import Texel, TexelCard


@dataclass(frozen=True)
class TexelBank:
    """The rows of texels that a trigger on ``trigger_channel`` evaluates. They share samples and an amplifier.

    Attributes
    ----------
    units : (rows,)
        Each row's unit. A row has a texel for each lag on each of ``channels``.
    templates_v : (rows, texels)
        The voltages that were to be stored.
    resistance_ohm, peaks_v : (devices, rows, texels)
        The programmed resistances, and the voltages at which the texels peak.
    thresholds_v : (devices, rows)
        What the row with the highest output must reach to name the spike.
    inputs_v, owners
        The calibration part's triggers (triggers, texels), and their units or −1.
    """

    trigger_channel: int
    channels: np.ndarray
    gain: float
    offset_v: float
    units: np.ndarray
    templates_v: np.ndarray
    resistance_ohm: np.ndarray
    peaks_v: np.ndarray
    thresholds_v: np.ndarray
    inputs_v: np.ndarray
    owners: np.ndarray

    def outputs(self, texel: Texel, inputs_v: np.ndarray, device: int) -> np.ndarray:
        """Return the rows' output voltages (triggers, rows) on one device."""
        return np.stack([texels.row_output(texel, inputs_v, peaks) for peaks in self.peaks_v[device]], axis=1)


@dataclass(frozen=True)
class TexelSorting:
    """The texel sorter's outcome. ``lags`` run from a trigger to its samples, and ``spikes`` is by device."""

    banks: list[TexelBank]
    lags: np.ndarray
    spikes: list[Spikes]
    charge_c: float


def sort_with_texels(signal: Signal, card: TexelCard, lesson: Lesson, devices: int, seed: int) -> TexelSorting:
    """Program the rows, set each device's thresholds from its own outputs, and sort."""
    sampling, rng = card.sampling, np.random.default_rng(seed)
    lags = sampling.skip_samples + 1 + sampling.stride * np.arange(sampling.num_samples)
    taught = list(triggers(lesson.signal, card.trigger, lags))
    channels = np.concatenate([part.channels for part in taught])
    owners, shifts = lesson.owners(np.concatenate([part.frames for part in taught]), channels)
    banks = []
    for channel in np.unique(channels[owners >= 0]):
        own = owners[channels == channel]
        if len(units := np.flatnonzero(np.bincount(own[own >= 0]) >= MIN_EXAMPLES)):
            order = np.argsort(-lesson.sizes[units].sum(axis=0), kind="stable")
            sampled = order[signal.levels[order] > 0][: sampling.channels]
            samples = np.concatenate([_sampled(part, channel, lags, sampled) for part in taught])
            per_volt = sampling.width_sigmas * signal.levels[sampled].mean() / card.texel.width_v
            bank = _program(card.texel, channel, sampled, units, samples, own, per_volt, devices, rng)
            banks.append(replace(bank, thresholds_v=_thresholds(card.texel, bank)))
    spikes: list[list[Spikes]] = [[] for _ in range(devices)]
    comparisons = 0
    for found in triggers(signal, card.trigger, lags):
        for bank in banks:
            frames = found.frames[found.channels == bank.trigger_channel]
            inputs_v = bank.gain * _sampled(found, bank.trigger_channel, lags, bank.channels) + bank.offset_v
            comparisons += len(frames) * bank.templates_v.size
            for device, parts in enumerate(spikes):
                volts = bank.outputs(card.texel, inputs_v, device)
                best = volts.argmax(axis=1)
                named = Spikes.of(frames + shifts[bank.units[best], bank.trigger_channel], bank.units[best])
                parts.append(named[volts.max(axis=1) >= bank.thresholds_v[device, best]])
    return TexelSorting(banks, lags, [Spikes.join(parts) for parts in spikes], comparisons * card.texel.charge_c)


def _sampled(found: Triggered, trigger_channel: int, lags: np.ndarray, channels: np.ndarray) -> np.ndarray:
    rows = found.rows[found.channels == trigger_channel]
    values = found.samples[rows[:, None, None] + lags, channels[:, None]]
    return values.reshape(len(rows), len(lags) * len(channels))


def _program(
    texel: Texel,
    trigger_channel: int,
    channels: np.ndarray,
    units: np.ndarray,
    samples: np.ndarray,
    owners: np.ndarray,
    least_per_volt: float,
    devices: int,
    rng: np.random.Generator,
) -> TexelBank:
    """Store each unit's median samples, at the largest gain that fits them in range and leaves room for noise."""
    templates = np.array([np.median(samples[owners == unit], axis=0) for unit in units])
    low, high = texels.voltage_range(texel)
    gain = float(1 / max(np.ptp(templates) / (high - low), least_per_volt))
    offset = float(low + high - gain * (templates.min() + templates.max())) / 2
    targets = gain * templates + offset
    ohm, peaks = texels.program(texel, np.tile(targets, (devices, 1, 1)), rng)
    inputs, unset = gain * samples + offset, np.zeros((devices, len(units)))
    return TexelBank(trigger_channel, channels, gain, offset, units, targets, ohm, peaks, unset, inputs, owners)


def _thresholds(texel: Texel, bank: TexelBank) -> np.ndarray:
    """Choose each row's threshold for the best F1 among the triggers that it won, midway between two outputs."""
    thresholds = np.full(bank.peaks_v.shape[:2], np.inf)
    for device, limits in enumerate(thresholds):
        volts = bank.outputs(texel, bank.inputs_v, device)
        for row, unit in enumerate(bank.units):
            won = np.flatnonzero(volts.argmax(axis=1) == row)
            won = won[np.argsort(-volts[won, row], kind="stable")]
            if (hits := np.cumsum(bank.owners[won] == unit)).any():
                last = np.argmax(hits / (hits[-1] + np.arange(1, len(won) + 1)))
                limits[row] = np.append(volts[won, row], 0)[last : last + 2].mean()
    return thresholds
