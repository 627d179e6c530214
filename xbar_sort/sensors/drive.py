"""The amplifier before a cell: choosing its gain and offset, and warning when they are wrong."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from xbar_sort.sensors.signals import Signal
from xbar_sort.switching.cells import Cells, thresholds_at
from xbar_sort.switching.descriptions import Drive

# A cell is saturated while a pulse has less than this share of its effect at rest.
SATURATED_HEADROOM = 0.1
# Advice is given if this share of the cells is at fault.
_SILENT_SHARE, _SATURATED_SHARE = 0.9, 0.1
_NOISY_SIGMAS = 2.5
_SURVEY_VALUES = 1 << 22


class Amplifier(NamedTuple):
    """Gains and offsets (devices, channels), with volts = gains × sample + offsets_v. Spikes come out negative."""

    gains: np.ndarray
    offsets_v: np.ndarray


def choose_amplifier(drive: Drive, cells: Cells, levels: np.ndarray, spikes: np.ndarray) -> Amplifier:
    """Put the threshold at ``drive.threshold_sigmas``, with the least offset that keeps spikes within the limit.

    ``spikes`` is the signed size of each channel's large spikes. A gain or an offset on the card is kept.
    """
    live, thresholds, peaks = levels > 0, cells.thresholds_v[..., 0], np.abs(spikes)
    if not drive.trimmed:
        thresholds = np.full_like(thresholds, thresholds_at(cells.cell, cells.pulse_s)[0])
        levels, peaks = np.median(levels[live]), peaks.max()
    edges = drive.threshold_sigmas * np.where(live, levels, 1.0)
    if drive.offset_v is None and drive.gain is None:
        steepest = (drive.limit_v - thresholds) / np.maximum(peaks - edges, 1e-6 * edges)
        offsets = -np.clip(thresholds - steepest * edges, 0, np.minimum(drive.max_offset_v, 0.9 * thresholds))
    else:
        offsets = np.full_like(thresholds, drive.offset_v or 0.0)
    chosen = np.where(spikes > 0, -1, 1) * np.maximum(thresholds + offsets, 0.01 * thresholds) / edges
    gains = chosen if drive.gain is None else np.full_like(thresholds, drive.gain)
    return Amplifier(drive.gain_scale * gains * live, offsets * live)


def amplifier_for(signal: Signal, drive: Drive, cells: Cells) -> Amplifier:
    return choose_amplifier(drive, cells, signal.levels, signal.polarity * np.maximum(signal.peaks, 1e-30))


def drive_warnings(
    signal: Signal,
    drive: Drive,
    cells: Cells,
    amplifier: Amplifier,
    switched: np.ndarray,
    saturated: np.ndarray,
    memory_samples: float,
    lacks_resets: bool = False,
) -> Iterator[str]:
    """Yield advice if the gain never reaches the threshold, saturates the cells, or lets noise switch them.

    ``switched`` masks the cells that spikes took past their thresholds, and ``saturated`` is the share of the
    time that each was saturated. A cell integrates ``memory_samples`` before it relaxes or is reset.
    If it ``lacks_resets`` and does not relax, no gain serves well, so resets are advised first.
    """
    live = np.broadcast_to(signal.levels > 0, switched.shape)
    thresholds, silent, full = cells.thresholds_v[..., 0], (~switched[live]).mean(), saturated > 0.5
    # For each live cell: the volts from its offset to its threshold, and the samples that a chosen gain puts there.
    room, gains = (thresholds + amplifier.offsets_v)[live], np.abs(amplifier.gains[live])
    levels, peaks = ((live * sizes)[live] for sizes in (signal.levels, signal.peaks))
    edges = np.maximum(np.minimum(drive.threshold_sigmas * levels, 0.8 * peaks), _NOISY_SIGMAS * 1.2 * levels)
    factor, sigmas = np.median(room / (edges * gains)), np.median(room / (levels * gains))
    if (room <= 0).mean() >= _SATURATED_SHARE:
        yield (
            f"the offset alone passes the threshold of {(room <= 0).mean():.0%} of the cells; "
            f"try drive.offset_v={-0.5 * thresholds.min():.2g}"
        )
    elif (thresholds[live] >= drive.limit_v).mean() >= _SILENT_SHARE:
        yield (
            f"the drive is clipped at {drive.limit_v:g} V, below the cells' threshold; "
            f"try drive.limit_v={2 * np.median(thresholds):.2g}"
        )
    elif drive.gain is not None and drive.gain * signal.polarity > 0:
        way = "up" if signal.polarity > 0 else "down"
        yield f"the spikes point {way}, so this gain has the wrong sign; try {_setting(drive, -factor)}"
    elif silent == 1 or (drive.trimmed and silent >= _SILENT_SHARE):
        if factor > 1.1:
            yield f"the gain never reaches the threshold of {silent:.0%} of the cells; try {_setting(drive, factor)}"
    elif full.sum() >= _SATURATED_SHARE * switched.sum():
        factor = _unsaturating_factor(signal, drive, cells, amplifier, full, memory_samples)
        yield (
            f"the gain keeps {full.sum()} of {live.sum()} cells saturated for most of the run, and they miss spikes; "
            f"try {'reads.reset_batches=6, or ' * lacks_resets}{_setting(drive, factor)}, which gives up the "
            "smaller spikes instead"
        )
    elif sigmas < _NOISY_SIGMAS:
        yield f"noise passes the threshold, which lies at {sigmas:.2g} deviations; try {_setting(drive, factor)}"


def _setting(drive: Drive, factor: float) -> str:
    if drive.gain is None:
        return f"drive.gain_scale={drive.gain_scale * factor:.2g}"
    return f"drive.gain={drive.gain * factor:.3g}"


def _unsaturating_factor(
    signal: Signal, drive: Drive, cells: Cells, amplifier: Amplifier, full: np.ndarray, memory_samples: float
) -> float:
    """Find the factor on the gain at which nine in ten saturated cells would use about two thirds of their swing."""
    devices, channels = (part[:: 1 + int(full.sum()) // 64] for part in np.nonzero(full))
    own, branch = (devices, channels), cells.cell.negative
    volts = -signal.calibration.traces[: _SURVEY_VALUES // len(channels), channels] * amplifier.gains[own]
    weights = memory_samples * cells.rates[own] * branch.rate / branch.overdrive_v

    def excess(log_factor: float) -> float:
        driven = np.minimum(np.exp(log_factor) * volts - amplifier.offsets_v[own], drive.limit_v)
        return float(np.quantile(weights * np.maximum(driven - cells.thresholds_v[own][:, 0], 0).mean(axis=0), 0.9) - 1)

    # The calibration part may be quieter than the rest.
    return 0.7 if excess(0) <= 0 or excess(-30) >= 0 else min(0.9, float(np.exp(brentq(excess, -30, 0, xtol=0.01))))
