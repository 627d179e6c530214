"""Learnt units that are no neurons, but pulses of light or current that every part of the probe picks up."""

from dataclasses import replace

import numpy as np

from xbar_sort.sorting.preprocessing.artefacts import fades_with_distance
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.sorting.templates.template_set import TemplateSet

# Few neurons have this share of its peak at so many µm from it. A pulse does, even after a common reference.
_FAR_SHARE, _FAR_UM = 0.6, 90.0
# Few have this share on three quarters of so many channels, which span so many µm.
_EVEN_SHARE, _EVEN_CHANNELS, _EVEN_UM = 0.7, 8, 75.0
# Under so many σ, such a unit may well be a distant neuron, whose spike is faint on all channels alike.
_CLEAR = 5.0
# A pulse has one time course on all channels. A neuron that is as broad has a second one of at least this share.
_SECOND_SHAPE = 0.15


def demote_pulses(found: TemplateSet, calibration: CalibrationData) -> tuple[TemplateSet, list[str]]:
    """Move the output units that do not fade with distance to the background, and return a warning if there are any.

    Their filters go on taking the pulses, which would otherwise become other units' spikes.
    """
    live = calibration.noise_levels > 0
    distances = calibration.distances[np.ix_(live, live)]
    sizes = np.abs(found.waveforms[: found.num_named]).max(axis=1)[:, live]
    peaks, far = sizes.max(axis=1), distances[sizes.argmax(axis=1)] >= _FAR_UM
    # Two neurons that fire together are large in two places, but not on most channels.
    pulses = ((sizes * far).max(axis=1) > _FAR_SHARE * peaks) & (np.median(sizes, axis=1) > _FAR_SHARE / 2 * peaks)
    if live.sum() >= _EVEN_CHANNELS and distances.max() >= _EVEN_UM:
        pulses |= np.quantile(sizes, 0.25, axis=1) > _EVEN_SHARE * peaks
    pulses &= (sizes / calibration.noise_levels[live]).max(axis=1) > _CLEAR
    for unit in np.flatnonzero(pulses):
        first, second = np.linalg.svd(found.waveforms[unit], compute_uv=False)[:2]
        pulses[unit] = second < _SECOND_SHAPE * first
    pulses &= ~fades_with_distance((one[:, live] for one in found.waveforms[: found.num_named]), distances)
    if not pulses.any():
        return found, []
    order = np.argsort(np.append(pulses, np.ones(len(found.waveforms) - len(pulses), bool)), kind="stable")
    priors = None if found.amplitude_priors is None else found.amplitude_priors[order]
    note = (
        f"{pulses.sum()} of the learnt units did not fade with distance, so they were taken for artefacts of light or "
        "stimulation, and their events are not reported"
    )
    demoted = replace(found, waveforms=found.waveforms[order], num_named=int((~pulses).sum()), amplitude_priors=priors)
    return demoted, [note]
