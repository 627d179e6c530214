"""The routine of arXiv 1611.09671 that finds a volatile cell's threshold and relaxation time from its reads."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from xbar_sort.switching.cells import Cells

# The paper's settings are pulses of −0.2 to −4 V, an equilibrium at |t| < 1, and 60 s of retention.
STEP_V, _LAST_V, _T_LIMIT, _RETENTION_S = 0.2, 4.0, 1.0, 60.0
# The paper leaves these to the user.
_INTERVAL_S, _BATCH, _ENDS, _MAX_BATCHES, _RETENTION_READS = 1e-3, 100, 25, 30, 400
_SIGNIFICANT_SIGMAS = 4.0


@dataclass(frozen=True)
class Characterisation:
    """The measurements of `characterise`. A cell that never switched has NaN for its threshold and time.

    Attributes
    ----------
    volts : (steps,)
        The amplitude of each step's pulse.
    times_s, reads_ohm
        For each step, the times since its pulse and the reads (cells, times).
    volatile, lasting : (cells, steps)
        The part of each pulse's change that went away, and the part that stayed, over the resistance before.
    settled_s : (cells, steps)
        When the t-test first found no trend, or NaN.
    threshold_v, relaxation_s : (cells,)
        Where the volatile change extrapolates to 0, and the time constant of an exponential through the reads.
    """

    volts: np.ndarray
    times_s: list[np.ndarray]
    reads_ohm: list[np.ndarray]
    volatile: np.ndarray
    lasting: np.ndarray
    settled_s: np.ndarray
    threshold_v: np.ndarray
    relaxation_s: np.ndarray


def characterise(cells: Cells) -> Characterisation:
    """Apply pulses of rising amplitude. After each, read until a t-test finds no trend, and then check retention.

    The routine sees nothing of the cells but their reads.
    """
    volts, count = -STEP_V * np.arange(1, round(_LAST_V / STEP_V) + 1), cells.scales.size

    def watch(times_s: np.ndarray) -> np.ndarray:
        return cells.watch(times_s).reshape(count, -1)

    batch_s, retention_s = _INTERVAL_S * np.arange(1, _BATCH + 1), np.geomspace(0.01, _RETENTION_S, _RETENTION_READS)
    first = watch(batch_s)
    noise, before = first.std(axis=1) / first.mean(axis=1) + 1e-9, first.mean(axis=1)
    volatile, lasting, settled = np.full((3, count, len(volts)), np.nan)
    all_times, all_reads = [], []
    for step, pulse_v in enumerate(volts):
        cells.pulse(np.array([pulse_v]))
        times, reads = [np.zeros(1)], [watch(np.zeros(1))]
        while np.isnan(settled[:, step]).any() and len(reads) <= _MAX_BATCHES:
            times.append(times[-1][-1] + batch_s)
            reads.append(watch(batch_s))
            settled[np.isnan(settled[:, step]) & _has_no_trend(reads[-1]), step] = times[-1][-1]
        all_times.append(np.concatenate([*times, times[-1][-1] + retention_s]))
        all_reads.append(np.concatenate([*reads, watch(retention_s)], axis=1))
        retained = all_reads[-1][:, -_ENDS:].mean(axis=1)
        volatile[:, step], lasting[:, step] = (reads[0][:, 0] - retained) / before, retained / before - 1
        before = retained
    thresholds, relaxations = np.full((2, count), np.nan)
    for cell in range(count):
        if abs(volatile[cell, -1]) > _SIGNIFICANT_SIGMAS * noise[cell]:
            courses = [reads[cell] / reads[cell, -_ENDS:].mean() for reads in all_reads]
            relaxations[cell] = _time_constant(all_times, courses)
            sizes, weights = _fit_decays(all_times, courses, relaxations[cell])
            quiet = np.flatnonzero(np.abs(sizes * weights**0.5)[:-1] <= _SIGNIFICANT_SIGMAS * noise[cell])
            rising = slice(onset := quiet.max(initial=-1) + 1, onset + 3)
            thresholds[cell] = _extrapolate(volts[rising], np.abs(sizes + lasting[cell])[rising])
    return Characterisation(volts, all_times, all_reads, volatile, lasting, settled, thresholds, relaxations)


def _has_no_trend(reads: np.ndarray) -> np.ndarray:
    """Test for equilibrium, by a two-sample t-test between a batch's first and last reads."""
    early, late = reads[:, :_ENDS], reads[:, -_ENDS:]
    error = np.sqrt((early.var(axis=1, ddof=1) + late.var(axis=1, ddof=1)) / _ENDS)
    return np.abs(early.mean(axis=1) - late.mean(axis=1)) <= _T_LIMIT * error


def _extrapolate(volts: np.ndarray, sizes: np.ndarray) -> float:
    """Extrapolate the first significant changes to zero, at most a step and a half before the first of them."""
    slope, intercept = np.polyfit(volts, sizes, 1) if len(volts) > 1 else (0.0, 0.0)
    return float(np.clip(-intercept / slope, volts[0], volts[0] + 1.5 * STEP_V) if slope < 0 else volts[0] + STEP_V / 2)


def _fit_decays(times: list[np.ndarray], courses: list[np.ndarray], time_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Fit an exponential plus a constant to each step's reads. Return the amplitudes and their weights.

    A weight is the variance of a read divided by that of the fitted amplitude.
    """
    decays = [decay - decay.mean() for decay in (np.exp(-time / time_s) for time in times)]
    weights = np.array([decay @ decay for decay in decays])
    return np.array([decay @ course for decay, course in zip(decays, courses, strict=True)]) / weights, weights


def _time_constant(times: list[np.ndarray], courses: list[np.ndarray]) -> float:
    """Find the relaxation time that fits all steps best."""

    def misfit(log_s: float) -> float:
        sizes, weights = _fit_decays(times, courses, np.exp(log_s))
        return -float(sizes**2 @ weights)

    return float(np.exp(minimize_scalar(misfit, bounds=np.log([_INTERVAL_S / 10, 10 * _RETENTION_S])).x))
