"""Telling whether two waveforms are one unit, by their distance in whitened noise."""

import numpy as np
from scipy import fft

from xbar_sort.chip import Chip
from xbar_sort.sorting.clustering.peaks import MIN_CLUSTER_SIZE
from xbar_sort.sorting.filters.denoising import denoise
from xbar_sort.sorting.filters.matched import whitened_filters
from xbar_sort.sorting.filters.noise_model import NoiseModel
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.sorting.templates.least_squares import fit_templates_lstsq
from xbar_sort.sorting.templates.sparsity import sparsity_of_spikes
from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.waveforms import mean_waveforms, peak_positions

# Waveforms nearer than 3 σ of the noise cannot be told apart.
UNRESOLVED = 9.0


def separations(
    calibration: CalibrationData, chip: Chip, waveforms: np.ndarray, filters: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each template's squared SNR, and each pair's least squared distance with the lag that gives it.

    Unit ``v`` at frame ``t`` looks most like unit ``u`` at frame ``t + lags[u, v]``.
    """
    size = fft.next_fast_len(waveforms.shape[1], real=True)
    spectra = [fft.rfft(array, size, axis=1).transpose(1, 0, 2) for array in (filters, waveforms)]
    reach = calibration.filter_window(chip).inside(calibration.template_window(chip)).start
    overlaps = fft.irfft(spectra[0].conj() @ spectra[1].transpose(0, 2, 1), size, axis=0)[: 2 * reach + 1]
    energies = np.diagonal(overlaps[reach])
    both = overlaps + overlaps[::-1].transpose(0, 2, 1)
    return energies, energies[:, None] + energies - both.max(axis=0), both.argmax(axis=0) - reach


def merge_units(
    calibration: CalibrationData,
    chip: Chip,
    traces: np.ndarray,
    spikes: Spikes,
    waveforms: np.ndarray,
    filters: np.ndarray,
) -> Spikes:
    """Merge each unit into a similar one with more spikes, unless a density dip separates the two."""
    energies, distances, lags = separations(calibration, chip, waveforms, filters)
    counts = spikes.counts(len(waveforms))
    frames, units = spikes.frames.copy(), spikes.units.copy()
    similar = distances < 2 * UNRESOLVED + 0.3 * np.minimum.outer(energies, energies)
    pairs = np.argwhere(np.triu(similar, 1))
    gone = counts == 0
    for pair in pairs[np.argsort(distances[pairs[:, 0], pairs[:, 1]], kind="stable")]:
        small, large = sorted(pair, key=lambda unit: counts[unit])
        if gone[small] or gone[large]:
            continue
        lag = lags[large, small]
        moved = frames[units == small] + lag
        if distances[large, small] > UNRESOLVED:
            axis = filters[large] - _advanced(filters[small], lag)
            if _has_valley(*(_project(calibration, chip, traces, at, axis) for at in (frames[units == large], moved))):
                continue
        frames[units == small] = moved
        units[units == small], gone[small] = large, True
    return Spikes.of(frames, units).of_units(~gone)


def _advanced(values: np.ndarray, lag: int) -> np.ndarray:
    padded = np.pad(values, ((abs(lag), abs(lag)), (0, 0)))
    return padded[abs(lag) + lag :][: len(values)]


def _project(
    calibration: CalibrationData, chip: Chip, traces: np.ndarray, frames: np.ndarray, axis: np.ndarray
) -> np.ndarray:
    window, channels = calibration.filter_window(chip), np.flatnonzero(axis.any(axis=0))
    starts = frames[window.fits(frames, len(traces))] - window.before
    snippets = traces[starts[:, None, None] + np.arange(window.length)[:, None], channels]
    return np.einsum("ntc,tc->n", snippets, axis[:, channels])


def _has_valley(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the density between two groups' medians dips below half of the lower density at those medians."""
    if not len(first) or not len(second) or np.median(first) == np.median(second):
        return False
    places = (np.concatenate([first, second]) - np.median(first)) / (np.median(second) - np.median(first))
    density = (np.abs(places[:, None] - np.linspace(0, 1, 9)) < 0.15).sum(axis=0)
    return bool(density[2:-2].min() < 0.5 * min(density[0], density[-1]))


def settle(
    calibration: CalibrationData, chip: Chip, traces: np.ndarray, spikes: Spikes, noise: NoiseModel
) -> np.ndarray:
    """Estimate templates from clustered events, after dropping small clusters and centring and merging the rest."""

    def average(spikes: Spikes) -> tuple[np.ndarray, Spikes]:
        spikes = spikes.of_units(spikes.counts(0) >= MIN_CLUSTER_SIZE)
        counts = spikes.counts(0)
        sparsity = sparsity_of_spikes(calibration, chip, traces, spikes, len(counts), calibration.template_window(chip))
        means = mean_waveforms(traces, spikes, len(counts), calibration.template_window(chip)) * sparsity[:, None]
        peaks, _ = peak_positions(means, calibration.noise_levels)
        spikes = Spikes.of(
            spikes.frames + (peaks - calibration.template_window(chip).before)[spikes.units], spikes.units
        )
        return denoise(
            fit_templates_lstsq(traces, spikes, calibration.template_window(chip), sparsity), counts, noise
        ), spikes

    waveforms, spikes = average(spikes)
    if len(waveforms) < 2:
        return waveforms
    return average(
        merge_units(calibration, chip, traces, spikes, waveforms, whitened_filters(waveforms, noise, calibration, chip))
    )[0]
