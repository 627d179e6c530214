"""Warnings about noise that has left the range of the calibration data."""

from collections.abc import Iterator

import numpy as np

from xbar_sort.errors import listed
from xbar_sort.sorting.monitoring.history import History, ratio
from xbar_sort.sorting.preprocessing.common_reference import MIN_CHANNELS

# The noise has changed at this factor on the median channel, or at the second on any one.
_CHANGED, _CHANGED_ALONE = 1.3, 2.0
# Hum and slow signals count from this power, in a channel's noise variance, beyond twice that in calibration.
_HUM_POWER, _SLOW_POWER = 0.3, 1.0
# Common-mode noise counts if it is loud for this share of the time, and there are enough channels to tell.
_LOUD_SHARE, _COMMON_CHANNELS = 0.04, 4
# One bin is evidence only if it is this many times as far out as two must be.
_ALONE = 2.0

_APART = "sort that part by itself (recording.frame_slice), or calibrate on it"


def noise_findings(history: History) -> Iterator[tuple[str, str]]:
    """Yield the kind and the text of each warning. A change that one cause explains is not blamed on another."""
    subject, sums, seen = history.subject, history.sums, history.sums.frames > 0
    if not seen.any():
        return
    baseline, bins, frames = subject.baseline, np.flatnonzero(seen), sums.frames[seen]
    noise = ratio(sums.noise[seen], sums.live[seen])
    typical = np.nanmedian(noise, axis=1)
    hum, slow = (sums.interference[seen] / frames[:, None] - 2 * baseline.interference).T

    humming = _lasting(hum / _HUM_POWER)
    drifting = _lasting(slow / _SLOW_POWER) & ~humming
    remedy = _APART if subject.band_passed else 'set band_pass="on" (--band-pass on)'
    if humming.any():
        yield "hum", f"mains hum appears {history.during(bins[humming])}, and may add false spikes; {remedy}"
    if drifting.any():
        when = history.during(bins[drifting])
        yield "slow", f"an offset or a slow signal appears {when}, and may add false spikes; {remedy}"

    shared = sums.loud[seen] / frames / _LOUD_SHARE * (np.count_nonzero(baseline.levels) >= _COMMON_CHANNELS)
    # A higher gain raises the common-mode noise too, but no more than the rest.
    common = (shared > 1) & ~humming & ~drifting
    if common.sum() > 1 or (shared[common] > 4 * _ALONE).any():
        remedy = 'set common_reference="on" (--common-reference on) if it is off'
        if np.count_nonzero(baseline.levels) < MIN_CHANNELS:
            remedy = "check the ground, as these are too few channels for a common reference"
        yield (
            "common",
            f"the channels share more noise than in calibration {history.during(bins[common])}, which adds false "
            f"spikes; this is common-mode noise, so {remedy}",
        )

    explained = humming | drifting | common
    low, high = np.log(baseline.quiet_share / typical), np.log(typical)
    for excess, cause in ((low, "the gain has probably fallen"), (high, "the gain or the electrodes' noise has risen")):
        if (changed := _lasting(excess / np.log(_CHANGED)) & ~explained).any():
            factor = np.median(typical[changed]) / baseline.quiet_share
            yield (
                "gain",
                f"the noise level is {factor:.2g} times the calibration's {history.during(bins[changed])}, so spikes "
                f"may be missed or false there; {cause}: bring the recording to one scale, or {_APART}",
            )
            return

    excess = np.maximum(
        noise / np.maximum(typical, 1)[:, None], np.minimum(typical, baseline.quiet_share)[:, None] / noise
    )
    alone = _lasting(np.log(np.nan_to_num(excess, nan=1)) / np.log(_CHANGED_ALONE)) & ~explained[:, None]
    if alone.any():
        yield (
            "channel",
            f"the noise level is over {_CHANGED_ALONE:g} times or under half the calibration's "
            f"{history.during(bins[alone.any(axis=1)])} on channel {listed(subject.channel_ids[alone.any(axis=0)])}; "
            f"a contact or its gain has probably changed, so leave it out, or {_APART}",
        )


def _lasting(excess: np.ndarray) -> np.ndarray:
    """Mask the bins whose ``excess`` is over 1 beside another such bin, or is far over it."""
    over = excess > 1
    pairs, lasting = over[1:] & over[:-1], excess > _ALONE
    lasting[1:] |= pairs
    lasting[:-1] |= pairs
    return lasting
