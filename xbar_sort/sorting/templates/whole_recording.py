"""Learning units from across a recording of any length and width, in bounded memory."""

from collections.abc import Iterable

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.io.limits import MAX_UNITS
from xbar_sort.sorting.inputs.settings import Settings
from xbar_sort.sorting.preprocessing.calibration import CalibrationData, pieces_across, read_pieces, top_up_margin
from xbar_sort.sorting.preprocessing.front_end import FrontEnd
from xbar_sort.sorting.templates.learning import learn_templates
from xbar_sort.sorting.templates.motion import Drift, can_estimate_drift, estimate_drift
from xbar_sort.sorting.templates.neighbourhoods import Neighbourhood, neighbourhoods
from xbar_sort.sorting.templates.software import match_in_software
from xbar_sort.sorting.templates.survey import PEAK, rare_peak_pieces, scan_peaks
from xbar_sort.sorting.templates.template_set import TemplateSet, first_guess, measure_noise
from xbar_sort.spikes.subtraction import without_spikes

# A neighbourhood is learnt from at least so many seconds, and from short pieces around rare spikes that add this share.
_MIN_LENGTH_S, _RARE_SHARE = 24.0, 0.4
# A neighbourhood keeps a unit if the unit's strongest channel in its core has this share of the strongest's energy.
_CORE_SHARE = 0.6
# Two neighbourhoods have found the same unit if its templates differ by less than this share of their energy.
_SAME_UNIT = 0.1


def learn_across(
    recording: BaseRecording, front_end: FrontEnd, calibration: CalibrationData, settings: Settings, num_samples: int
) -> tuple[TemplateSet, Drift | None]:
    """Learn units from the first ``num_samples`` of a recording, of which ``calibration`` holds all or a sample.

    Returns
    -------
    TemplateSet
        Its templates are those at the tissue's median position. Its residual and noise are those of ``calibration``.
    Drift or None
        The tissue's motion, if there is any to speak of.
    """
    holds_all, may_drift = calibration.num_continuous >= num_samples, can_estimate_drift(recording, num_samples)
    peaks = (
        scan_peaks(recording, front_end, calibration, num_samples) if may_drift or not holds_all else np.zeros(0, PEAK)
    )
    drift = estimate_drift(recording, peaks, num_samples) if may_drift else None
    parts = list(neighbourhoods(calibration.distances))
    if holds_all and drift is None and len(parts) == 1:
        return learn_templates(calibration, settings), None

    def learn(part: Neighbourhood) -> tuple[np.ndarray, int]:
        """Only the templates are returned, as the traces of all neighbourhoods would not fit in memory."""
        rate, width = calibration.rate, len(part.channels)
        pieces = pieces_across(num_samples, width, rate, _MIN_LENGTH_S)
        length, own = sum(stop - start for start, stop in pieces), peaks[np.isin(peaks["channel"], part.channels)]
        pieces += rare_peak_pieces(
            own, pieces, rate, round(_RARE_SHARE * length / 2 / top_up_margin(rate)), num_samples
        )
        data = read_pieces(recording, front_end, pieces, length, channels=part.channels)[0]
        found = learn_templates(drift.corrected(data, part.channels, data.traces) if drift else data, settings)
        waveforms = np.zeros((*found.waveforms.shape[:2], len(part.core)), np.float32)
        waveforms[:, :, part.channels] = found.waveforms
        energies = np.square(waveforms).sum(axis=1)
        kept = energies[:, part.core].max(axis=1) >= _CORE_SHARE * energies.max(axis=1)
        return waveforms[kept] * (calibration.noise_levels > 0), int(kept[: found.num_named].sum())

    waveforms, num_named = _joined(map(learn, parts))
    residual = _residual(waveforms, calibration, settings, drift)
    return TemplateSet(waveforms, num_named, residual, measure_noise(calibration, settings.chip, residual)), drift


def _joined(parts: Iterable[tuple[np.ndarray, int]]) -> tuple[np.ndarray, int]:
    """Put the neighbourhoods' templates together, each unit once: the output units first, and the largest first."""
    kept, named = list[np.ndarray](), list[bool]()
    for waveforms, num_named in parts:
        earlier = list(enumerate(kept))
        for index, waveform in enumerate(waveforms):
            peak = np.abs(waveform).max(axis=0).argmax()
            twins = [at for at, other in earlier if other[:, peak].any() and _difference(waveform, other) < _SAME_UNIT]
            if twins:
                named[twins[0]] |= index < num_named
            else:
                kept.append(waveform)
                named.append(index < num_named)
    if not kept:
        return waveforms, 0
    order = np.lexsort(([-np.square(waveform).sum() for waveform in kept], np.logical_not(named)))[:MAX_UNITS]
    return np.stack([kept[index] for index in order]), min(sum(named), MAX_UNITS)


def _difference(one: np.ndarray, other: np.ndarray) -> float:
    """The energy of two templates' difference at its least, as a share of the larger one's."""
    channels = np.asarray(one.any(axis=0) | other.any(axis=0))
    one, other = one[:, channels], other[:, channels]
    least = min(np.square(np.roll(one, lag, axis=0) - other).sum() for lag in range(-3, 4))
    return float(least / max(np.square(one).sum(), np.square(other).sum()))


def _residual(
    waveforms: np.ndarray, calibration: CalibrationData, settings: Settings, drift: Drift | None
) -> np.ndarray:
    """Return the calibration traces as they were recorded, less the spikes of these templates."""
    if not len(waveforms):
        return calibration.traces
    window, still = calibration.template_window(settings.chip), calibration
    if drift is not None:
        still = drift.corrected(calibration, np.arange(waveforms.shape[2]), np.empty_like(calibration.traces))
    spikes = match_in_software(still, settings, first_guess(still, settings.chip, waveforms))
    residual = without_spikes(still.traces, spikes, waveforms, window)
    if drift is not None:
        # Interpolation smooths the noise, so only the spikes are moved back.
        for frame, part in calibration.by_piece():
            explained = (still.traces[part] - residual[part])[None]
            residual[part] = calibration.traces[part] - drift.moved(explained, frame, calibration.noise_levels > 0)[0]
    return residual
