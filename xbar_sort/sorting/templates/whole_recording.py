"""Learning units from across a recording of any length and width, in bounded memory."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.io.limits import MAX_UNITS
from xbar_sort.sorting.inputs.settings import Settings
from xbar_sort.sorting.preprocessing.calibration import CalibrationData, pieces_across, read_pieces, top_up_margin
from xbar_sort.sorting.preprocessing.front_end import FrontEnd, pass_templates
from xbar_sort.sorting.rules.pursuit.tables import usual_priors
from xbar_sort.sorting.templates.learning import learn_templates
from xbar_sort.sorting.templates.motion import Drift, can_estimate_drift, estimate_drift
from xbar_sort.sorting.templates.neighbourhoods import Neighbourhood, neighbourhoods
from xbar_sort.sorting.templates.software import match_in_software
from xbar_sort.sorting.templates.survey import PEAK, rare_peak_pieces, scan_peaks
from xbar_sort.sorting.templates.template_set import TemplateSet, first_guess, measure_noise
from xbar_sort.spikes.subtraction import without_spikes
from xbar_sort.spikes.windows import Window

# A neighbourhood is learnt from at least so many seconds, and from short pieces around rare spikes that add this share.
_MIN_LENGTH_S, _RARE_SHARE = 24.0, 0.4
# A neighbourhood keeps a unit if the unit's strongest channel in its core has this share of the strongest's energy.
_CORE_SHARE = 0.6
# Two neighbourhoods have found the same unit if its templates differ by less than this share of their energy.
_SAME_UNIT = 0.1
# A trough gives the spike time if it reaches this share of the peak that follows it.
_TROUGH_SHARE = 0.6


@dataclass
class _Unit:
    waveform: np.ndarray
    prior: np.ndarray
    is_output: bool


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

    def learn(part: Neighbourhood) -> list[_Unit]:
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
        waveforms *= calibration.noise_levels > 0
        priors = usual_priors(len(kept)) if found.amplitude_priors is None else found.amplitude_priors
        return [
            _Unit(waveforms[index].copy(), priors[index], bool(index < found.num_named))
            for index in np.flatnonzero(kept)
        ]

    units, shape = _joined(map(learn, parts)), (calibration.template_window(settings.chip).length, len(parts[0].core))
    waveforms = np.array([unit.waveform for unit in units], np.float32).reshape(-1, *shape)
    priors, num_named = np.reshape([unit.prior for unit in units], (-1, 2)), sum(unit.is_output for unit in units)
    residual = _residual(waveforms, priors, calibration, settings, drift)
    return TemplateSet(
        waveforms, num_named, residual, measure_noise(calibration, settings.chip, residual), priors
    ), drift


def spike_time_shifts(
    waveforms: np.ndarray, front_end: FrontEnd, calibration: CalibrationData, window: Window
) -> np.ndarray:
    """Return the samples from each learnt template's peak to its spike time, which is its trough if it has a clear one.

    A causal filter delays a spike and swells its rebound. Passing the template through it backward undoes that.
    """
    shifts, levels = np.zeros(len(waveforms), np.int64), calibration.noise_levels
    stages = [stage for stage in front_end.stages if not stage.keeps_shapes]
    for unit, waveform in enumerate(waveforms):
        in_phase = pass_templates(waveform[None, ::-1], stages, 0)[0, ::-1] / np.where(levels > 0, levels, np.inf)
        lowest, highest = in_phase.min(axis=1), in_phase.max(axis=1)
        is_trough = -lowest.min() > (_TROUGH_SHARE if lowest.argmin() < highest.argmax() else 1) * highest.max()
        shifts[unit] = (lowest.argmin() if is_trough else highest.argmax()) - window.before
    return shifts


def _joined(parts: Iterable[list[_Unit]]) -> list[_Unit]:
    """Put the neighbourhoods' units together, each once: the output units first, and the largest first."""
    kept = list[_Unit]()
    for units in parts:
        earlier = kept.copy()
        for unit in units:
            peak = np.abs(unit.waveform).max(axis=0).argmax()
            near = (other for other in earlier if other.waveform[:, peak].any())
            if twin := next((one for one in near if _difference(unit.waveform, one.waveform) < _SAME_UNIT), None):
                twin.is_output |= unit.is_output
            else:
                kept.append(unit)
    return sorted(kept, key=lambda unit: (not unit.is_output, -np.square(unit.waveform).sum()))[:MAX_UNITS]


def _difference(one: np.ndarray, other: np.ndarray) -> float:
    """The energy of two templates' difference at its least, as a share of the larger one's."""
    channels = np.asarray(one.any(axis=0) | other.any(axis=0))
    one, other = one[:, channels], other[:, channels]
    least = min(np.square(np.roll(one, lag, axis=0) - other).sum() for lag in range(-3, 4))
    return float(least / max(np.square(one).sum(), np.square(other).sum()))


def _residual(
    waveforms: np.ndarray, priors: np.ndarray, calibration: CalibrationData, settings: Settings, drift: Drift | None
) -> np.ndarray:
    """Return the calibration traces as they were recorded, less the spikes of these templates."""
    if not len(waveforms):
        return calibration.traces
    window, still = calibration.template_window(settings.chip), calibration
    if drift is not None:
        still = drift.corrected(calibration, np.arange(waveforms.shape[2]), np.empty_like(calibration.traces))
    spikes = match_in_software(
        still, settings, replace(first_guess(still, settings.chip, waveforms), amplitude_priors=priors)
    )
    residual = without_spikes(still.traces, spikes, waveforms, window)
    if drift is not None:
        # Interpolation smooths the noise, so only the spikes are moved back.
        for frame, part in calibration.by_piece():
            explained = (still.traces[part] - residual[part])[None]
            residual[part] = calibration.traces[part] - drift.moved(explained, frame, calibration.noise_levels > 0)[0]
    return residual
