"""Programming one chip, and calibrating its rule on what that chip then reads."""

import numpy as np
import torch

from xbar_sort.chip.mapping import samples_in
from xbar_sort.cost.activity import window_capacity
from xbar_sort.sorting.filters.bank import FilterBank
from xbar_sort.sorting.filters.scorer import Scorer
from xbar_sort.sorting.filters.stimuli import CalibrationStimuli, score_deviations
from xbar_sort.sorting.matching.matcher import Matcher
from xbar_sort.sorting.preprocessing.blanking import STUCK_LEVEL, Blanker
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.sorting.preprocessing.gate import SpikeDetector
from xbar_sort.sorting.rules.interface import Decider
from xbar_sort.sorting.rules.pursuit.decider import MatchingPursuit
from xbar_sort.sorting.rules.pursuit.tables import (
    BORDER,
    MAX_AMPLITUDE,
    PursuitTables,
    amplitude_thresholds,
    balanced_energies,
    stored_overlaps,
)
from xbar_sort.sorting.rules.winner_take_all import WinnerTakeAll, paper_thresholds, winner_radius
from xbar_sort.spikes.windows import Window

_REFRACTORY_MS = 0.5
# The converters' ranges hold every waveform at this amplitude, on top of noise.
_RANGE_AMPLITUDE = 1.4
_NOISE_SAMPLES = 16_384
# An overlap is stored if it reaches this many deviations of the other filter's noise.
_MIN_OVERLAP = 0.5


def pick_noise_sample(residual: np.ndarray) -> np.ndarray:
    """Pieces from all over the traces, without the blank and the loudest ones."""
    length = min(len(residual), _NOISE_SAMPLES // 16)
    pieces = residual[: len(residual) // length * length].reshape(-1, length, residual.shape[1])
    pieces = pieces[:: max(1, len(pieces) // 32)]
    peaks = np.abs(pieces).max(axis=(1, 2))
    if not peaks.any():
        return pieces[0]
    usable = np.flatnonzero((peaks > 0) & (peaks <= 1.5 * np.median(peaks[peaks > 0])))
    return pieces[usable[np.unique(np.arange(16) * len(usable) // 16)]].reshape(-1, residual.shape[1])


def calibrate(
    bank: FilterBank, calibration: CalibrationData, noise_sample: np.ndarray, seed: int, write_index: int = 0
) -> Matcher:
    """Program the chip that ``seed`` names, and set its ranges, its rule and its gate.

    Every constant is measured through the chip's own converters, so it absorbs the chip's errors.
    """
    stimuli = CalibrationStimuli.of(bank)
    played = _RANGE_AMPLITUDE * stimuli.signals.reshape(-1, bank.waveforms.shape[2])
    scorer = Scorer(
        bank, seed, np.concatenate([noise_sample, played + np.resize(noise_sample, played.shape)]), write_index
    )
    decision: Decider
    if bank.rule == "paper":
        thresholds = paper_thresholds(scorer.stream(calibration.without_gaps()))
        decision = WinnerTakeAll(torch.from_numpy(thresholds).float().to(scorer.device), winner_radius(bank.rate))
    else:
        decision = MatchingPursuit(_pursuit_tables(scorer, stimuli, noise_sample), scorer.device)
    gate, detector = bank.program.chip.gate, None
    if gate.threshold is not None and bank.watched is not None:
        detector = SpikeDetector.of(gate, bank.rate, calibration.noise_levels, bank.watched, bank.waveforms)
    return Matcher(scorer, decision, detector, _blanker(scorer, calibration), calibration.noise_levels)


def _blanker(scorer: Scorer, calibration: CalibrationData) -> Blanker | None:
    blanking = scorer.bank.program.chip.blanking
    if blanking.threshold is None:
        return None
    floors = (STUCK_LEVEL * calibration.noise_levels).astype(np.float32)
    return Blanker(blanking.threshold * scorer.input_peak, floors, *blanking.lengths(calibration.rate))


def pursuit_window(bank: FilterBank) -> tuple[int, int, int]:
    """The pursuit's step and margin, and the lags at which a waveform can reach a filter."""
    taps, length = bank.window.length, bank.waveforms.shape[1]
    return (taps + length) // 2, (taps + length) // 2, taps + length - 1


def _pursuit_tables(scorer: Scorer, stimuli: CalibrationStimuli, noise_sample: np.ndarray) -> PursuitTables:
    bank = scorer.bank
    responses, (sources, filters) = stimuli.responses(scorer, noise_sample), np.nonzero(stimuli.reached)
    lead = Window.of_waveforms(bank.program.chip, bank.rate).before + bank.window.after
    gains = responses[sources == filters, lead]
    rounds = bool(bank.program.chip.adc.bits or bank.program.chip.inputs.bits)
    deviations = np.maximum(score_deviations(scorer, noise_sample, rounds), 1e-6 * np.abs(gains))
    # A filter that the chip has lost altogether never fires.
    alive = gains > 0
    gains = np.where(alive, gains, 1).astype(np.float32)
    spreads = np.where(alive, deviations / gains, np.inf)
    stored = (np.abs(responses).max(axis=1) > _MIN_OVERLAP * deviations[filters]) | (sources == filters)
    neighbours = filters[stored]
    # The energies' ratios decide between units. Their level follows the noise that this chip sees today.
    level = np.median(1 / (spreads[alive].astype(np.float64) ** 2 * bank.energies[alive])) if alive.any() else 1.0
    step, margin, _ = pursuit_window(bank)
    overlaps = responses[stored] / gains[neighbours, None]
    peaks = overlaps.max(axis=1) * (alive[neighbours] & alive[sources[stored]])
    return PursuitTables(
        gains=gains,
        energies=balanced_energies(bank.energies * level, sources[stored], neighbours, peaks),
        thresholds=amplitude_thresholds(spreads),
        ceilings=MAX_AMPLITUDE + 3 * spreads.astype(np.float64),
        starts=np.searchsorted(sources[stored], np.arange(len(gains) + 1)),
        neighbours=neighbours,
        overlaps=stored_overlaps(overlaps, bank.program.chip.circuits.table_bits),
        lead=lead,
        refractory=max(2 * BORDER, samples_in(_REFRACTORY_MS, bank.rate)),
        step=step,
        margin=margin,
        capacity=window_capacity(len(gains)),
    )
