"""The waveforms that a chip will store, and the steps that refine them off the chip."""

from dataclasses import dataclass

import numpy as np

from xbar_sort.sorting.clustering.peaks import MIN_CLUSTER_SIZE
from xbar_sort.sorting.filters.denoising import denoise
from xbar_sort.sorting.filters.noise_model import NoiseModel
from xbar_sort.sorting.templates.bench import Bench
from xbar_sort.sorting.templates.least_squares import fit_templates_lstsq
from xbar_sort.sorting.templates.merging import merge_units
from xbar_sort.sorting.templates.sparsity import sparsity_of_spikes
from xbar_sort.spikes.subtraction import without_spikes
from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.waveforms import mean_waveforms, peak_positions

# Before any spike is known, noise is measured on so many pieces of so many samples, clipped at this many deviations.
_FIRST_PIECES, _FIRST_PIECE, _FIRST_CLIP = 16, 8192, 3.5
# A wide probe has fewer pieces, of about so many values in all.
_FIRST_VALUES = 1 << 23


@dataclass(frozen=True)
class TemplateSet:
    """Waveforms (units, samples, channels), the named units first; the traces that they leave, and their noise."""

    waveforms: np.ndarray
    num_named: int
    residual: np.ndarray
    noise: NoiseModel


def residual_of(bench: Bench, waveforms: np.ndarray) -> np.ndarray:
    """The calibration traces less the spikes of ``waveforms``, as found in software."""
    found = match_in_software(bench, first_guess(bench, waveforms))
    return without_spikes(bench.calibration.traces, found, waveforms, bench.window)


def measure_noise(bench: Bench, residual: np.ndarray) -> NoiseModel:
    return NoiseModel.measure(residual[: bench.calibration.num_continuous], bench.filter_window.length)


def first_guess(bench: Bench, waveforms: np.ndarray) -> TemplateSet:
    limits = (_FIRST_CLIP * bench.calibration.noise_levels).astype(np.float32)
    traces = bench.calibration.traces[: bench.calibration.num_continuous]
    wanted = int(np.clip(_FIRST_VALUES // (_FIRST_PIECE * traces.shape[1]), 3, _FIRST_PIECES))
    if (count := len(traces) // _FIRST_PIECE) > wanted:
        pieces = traces[: count * _FIRST_PIECE].reshape(count, _FIRST_PIECE, -1)
        live = np.flatnonzero(pieces[:, ::64].any(axis=(1, 2)))
        if len(live):
            traces = np.concatenate(pieces[live[np.unique(np.arange(wanted) * len(live) // wanted)]])
    clipped = np.clip(traces, -limits, limits)
    return TemplateSet(waveforms, len(waveforms), clipped, measure_noise(bench, clipped))


def match_in_software(bench: Bench, library: TemplateSet) -> Spikes:
    software = bench.in_software()
    filters = software.whitened_filters(library.waveforms, library.noise)
    matcher = software.pursuit(library.waveforms, filters, library.residual)
    return matcher.match(bench.calibration.traces)


def settle(bench: Bench, traces: np.ndarray, spikes: Spikes, noise: NoiseModel) -> np.ndarray:
    """Waveforms for labelled events, after rare labels are dropped and the rest are centred and merged."""

    def average(spikes: Spikes) -> tuple[np.ndarray, Spikes]:
        spikes = spikes.of_units(spikes.counts(0) >= MIN_CLUSTER_SIZE)
        counts = spikes.counts(0)
        sparsity = sparsity_of_spikes(bench, traces, spikes, len(counts), bench.window)
        means = mean_waveforms(traces, spikes, len(counts), bench.window) * sparsity[:, None]
        peaks, _ = peak_positions(means, bench.calibration.noise_levels)
        spikes = Spikes.of(spikes.frames + (peaks - bench.window.before)[spikes.units], spikes.units)
        return denoise(fit_templates_lstsq(traces, spikes, bench.window, sparsity), counts, noise), spikes

    waveforms, spikes = average(spikes)
    if len(waveforms) < 2:
        return waveforms
    return average(merge_units(bench, traces, spikes, waveforms, bench.whitened_filters(waveforms, noise)))[0]
