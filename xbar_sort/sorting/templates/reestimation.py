"""Re-estimation of another sorter's templates from their matches in the calibration data.

Kilosort's templates lack the median over channels, have passed its own filters, and may be cut to a few channels. Left
so, each would lose its spikes to a background template that was learnt from those very spikes.
"""

from dataclasses import replace

import numpy as np

from xbar_sort.sorting.clustering.peaks import cluster_events, detect_peaks
from xbar_sort.sorting.filters.denoising import denoise
from xbar_sort.sorting.inputs.settings import Settings
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.sorting.templates.least_squares import fit_templates_lstsq
from xbar_sort.sorting.templates.software import SEARCH_CHANNELS, match_in_software
from xbar_sort.sorting.templates.sparsity import sparsity_of_templates
from xbar_sort.sorting.templates.template_set import first_guess, measure_noise
from xbar_sort.spikes.subtraction import without_spikes
from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.waveforms import mean_waveforms
from xbar_sort.spikes.windows import Window

_MIN_SPIKES = 8
# A match is judged on its template's strongest channels. It is left out if its residual has this many times the energy
# of its unit's lower quartile, since it is then a collision or another neuron's spike.
_JUDGED_CHANNELS, _POOR_FIT = 8, 1.6
# A cut is moved so many times, and is clean if its parts are this many σ apart. A normal distribution's are 2.7 apart.
_CUTS, _CLEAN_CUT = 5, 3.2
# A change in shape with a norm under this many σ of the noise may be other neurons' doing, and is not made.
_LEAST_CHANGE = 3.0
# Matches are taken for another neuron's unless their footprint has this cosine with the given one, and a size within
# this factor. A cluster's mean is noisier, and is checked again once it has been matched.
_MIN_COSINE, _SAME_SIZE, _MIN_CLUSTER_COSINE = 0.85, 2.0, 0.7
# On so few channels, a reference can leave a large neuron's template under this SNR, at which it misses many of its
# spikes. Its peak may then lie this far from theirs.
_FEW_CHANNELS, _FAINT_SNR, _MAX_LAG_MS = 8, 8.0, 0.5
# A template was cut short if three quarters of the channels that it has peak above this many σ of the noise.
_VISIBLE = 1.0


def were_cut(templates: np.ndarray, levels: np.ndarray) -> bool:
    """Whether most templates (units, samples, channels) end at channels on which they still stand out of the noise."""
    peaks = np.abs(templates).max(axis=1)[:, levels > 0] / levels[levels > 0]
    cut = [not row.all() and np.quantile(row[row > 0], 0.25) > _VISIBLE for row in peaks if row.any()]
    return 2 * sum(cut) > len(cut)


def reestimate(
    calibration: CalibrationData, settings: Settings, templates: np.ndarray, lacks_reference: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the templates as their spikes show them, and a mask of those that had the spikes for it.

    Parameters
    ----------
    templates : (units, samples, channels)
        They are in the sorter's window, and none is zero.
    lacks_reference
        Whether to find the spikes with the mean over channels removed, from the traces and the templates alike. That
        cancels whichever common reference the templates were made with.
    """
    fitted, counts, spikes = _from_matches(calibration, settings, templates, lacks_reference)
    done = (counts >= _MIN_SPIKES) & _resemble(templates, fitted, lacks_reference)
    fitted[~done] = templates[~done]
    live, window = calibration.noise_levels > 0, calibration.template_window(settings.chip)
    if not lacks_reference or live.sum() > _FEW_CHANNELS:
        return fitted, done
    snrs = np.linalg.norm(_centred(templates, live)[:, :, live] / calibration.noise_levels[live], axis=(1, 2))
    faint = (snrs < _FAINT_SNR) | ~done
    if faint.any():
        others = without_spikes(calibration.traces, spikes[~faint[spikes.units]], fitted, window)
        seeds = fitted.copy()
        seeds[faint] = _nearest_clusters(replace(calibration, traces=others), templates[faint], fitted[faint], window)
        again, recounts, _ = _from_matches(calibration, settings, seeds, False)
        better = (recounts >= np.maximum(_MIN_SPIKES, done * counts / 2)) & _resemble(templates, again, True)
        fitted[better], done = again[better], done | better
    return fitted, done


def _from_matches(
    calibration: CalibrationData, settings: Settings, templates: np.ndarray, centred: bool
) -> tuple[np.ndarray, np.ndarray, Spikes]:
    """Return the templates that the matches give, the number of spikes behind each, and all the matches."""
    chip, window, live = settings.chip, calibration.template_window(settings.chip), calibration.noise_levels > 0
    sparsity = sparsity_of_templates(calibration, chip, templates)
    data, sought = calibration, templates * sparsity[:, None]
    if centred:
        data, sought = replace(calibration, traces=_centred(calibration.traces, live)), _centred(sought, live)
    # A filter would take the channels that were cut off for silent, and subtract the spike that is on them as noise.
    width = min(SEARCH_CHANNELS, int(np.median(templates.any(axis=1).sum(axis=1))))
    spikes = match_in_software(data, settings, first_guess(data, chip, sought), width)
    residual = without_spikes(data.traces, spikes, sought, window)
    typical = _typical(residual, spikes[window.fits(spikes.frames, len(residual))], sought, window)
    if centred:
        without_spikes(calibration.traces, spikes, templates, window, out=residual)
    counts, change = typical.counts(len(templates)), fit_templates_lstsq(residual, typical, window, sparsity)
    noise = measure_noise(calibration, chip, without_spikes(residual, spikes, change, window, out=residual))
    sizes = np.bincount(typical.units, typical.amplitudes, len(templates)) / np.maximum(counts, 1)
    change = denoise(change, counts, noise)
    change[np.linalg.norm(change[:, :, live] / calibration.noise_levels[live], axis=(1, 2)) < _LEAST_CHANGE] = 0
    return templates * sizes.astype(np.float32)[:, None, None] + change, counts, spikes


def _nearest_clusters(data: CalibrationData, given: np.ndarray, fallbacks: np.ndarray, window: Window) -> np.ndarray:
    """Return, for each ``given`` template, the mean of the cluster that is most like it, or else its fallback.

    A reference leaves little of a neuron that is about as large on every channel, as on a tetrode. Its spikes cannot be
    found from that, but they can be recognised by it once they are averaged. They are detected in the mean over the
    channels, so that their selection does not bias the differences between channels.
    """
    common = replace(data, traces=data.traces.mean(axis=1, keepdims=True), distances=np.zeros((1, 1)))
    frames = detect_peaks(common.traces, common)[0]
    clusters = cluster_events(data.traces, frames, np.full(len(frames), (data.noise_levels > 0).argmax()), data)
    if not len(clusters):
        return fallbacks
    reach, seeds = data.samples(_MAX_LAG_MS), fallbacks.copy()
    means = mean_waveforms(data.traces, clusters, len(clusters.counts(0)), window.widened(reach))
    means = np.stack([means[:, lag : lag + window.length] for lag in range(2 * reach + 1)], axis=1)
    for unit, template in enumerate(given):
        present = np.asarray(template.any(axis=0))
        distances = np.square(_centred(means - template, present)).sum(axis=(2, 3))
        aligned = means[np.arange(len(means)), distances.argmin(axis=1)]
        alike = _resemble(np.broadcast_to(template, aligned.shape), aligned, True, _MIN_CLUSTER_COSINE)
        if alike.any():
            seeds[unit] = aligned[np.where(alike, distances.min(axis=1), np.inf).argmin()]
    return seeds


def _resemble(given: np.ndarray, fitted: np.ndarray, centred: bool, min_cosine: float = _MIN_COSINE) -> np.ndarray:
    """Mask the ``fitted`` templates that may be of the same neuron as the ``given`` ones, on the channels of those.

    They are compared along the fitted template's main time course, which leaves out most of the noise.
    """
    present = np.asarray(given.any(axis=1, keepdims=True))
    courses = np.linalg.svd(fitted * present, full_matrices=False)[0][:, :, :1].transpose(0, 2, 1)
    old, new = (courses @ (_centred(one, present) if centred else one * present) for one in (given, fitted))
    sizes = np.linalg.norm([old, new], axis=(2, 3))
    alike = np.einsum("utc,utc->u", old, new) > min_cosine * sizes.prod(axis=0)
    peaks_inside = np.abs(fitted * present).max(axis=(1, 2)) >= np.abs(fitted).max(axis=(1, 2))
    return alike & peaks_inside & (sizes.max(axis=0) < _SAME_SIZE * sizes.min(axis=0))


def _centred(values: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Subtract from ``values`` (..., channels) their mean over the masked ``channels``, and zero the others."""
    centred = values * channels
    centred -= centred.sum(axis=-1, keepdims=True) / channels.sum(axis=-1, keepdims=True, dtype=np.float32)
    centred *= channels
    return centred


def _typical(residual: np.ndarray, spikes: Spikes, templates: np.ndarray, window: Window) -> Spikes:
    """Keep the spikes that leave little in the residual, and that are not a second neuron's."""
    kept, samples = np.zeros(len(spikes), bool), np.arange(window.length)[:, None] - window.before
    for unit in np.unique(spikes.units):
        own = np.flatnonzero(spikes.units == unit)
        channels = np.argsort(-np.abs(templates[unit]).max(axis=0), kind="stable")[:_JUDGED_CHANNELS]
        left = residual[spikes.frames[own, None, None] + samples, channels]
        energies = np.square(left).sum(axis=(1, 2))
        fits = energies <= _POOR_FIT * np.quantile(energies, 0.25)
        kept[own[fits]] = _of_nearer_neuron(left[fits], templates[unit][:, channels])
    return spikes[kept]


def _of_nearer_neuron(left: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Mask the spikes of a template's own neuron, by the residual (spikes, samples, channels) that each leaves.

    A template also claims the spikes of a similar neuron that has none. We cut the spikes in two along the mean of what
    they leave. If one part leaves far less than the other, and the cut is clean, the other part is of such a neuron.
    """
    everyone = np.ones(len(left), bool)
    if len(left) < 4 * _MIN_SPIKES:
        return everyone
    # Spikes of one neuron differ too: in size, and by fractions of a sample in time.
    usual = np.linalg.qr(np.stack([template.ravel(), np.gradient(template, axis=0).ravel()], axis=1))[0]
    left = left.reshape(len(left), -1).astype(np.float64)
    left -= left @ usual @ usual.T
    # A spike is left out of the sum that it is projected on, since its noise would agree with itself.
    along = left @ left.sum(axis=0) - np.square(left).sum(axis=1)
    nearer = along < along.mean()
    if min(nearer.sum(), (~nearer).sum()) < _MIN_SPIKES:
        return everyone
    for _ in range(_CUTS):
        nearer = along <= (along[nearer].mean() + along[~nearer].mean()) / 2
    near, far = along[nearer].mean(), along[~nearer].mean()
    spread = np.sqrt(np.square(along - np.where(nearer, near, far)).mean())
    return (
        nearer if far - near > _CLEAN_CUT * spread and abs(near) < far / 3 and nearer.sum() >= _MIN_SPIKES else everyone
    )
