"""Common average referencing, which takes out the noise that the channels of a shank share."""

import numba
import numpy as np

from xbar_sort.chip.circuits import Circuits
from xbar_sort.cost.backend import StageHardware
from xbar_sort.sorting.preprocessing.stage import SignalSample, Stage
from xbar_sort.spikes.waveforms import MEDIAN_OF_NORMAL

# The mean of fewer channels holds much of each spike. Smaller groups, such as tetrodes, share one reference.
MIN_CHANNELS = 16
# A channel is left out of the mean if its RMS is over this many times the usual one, or under that share of it.
_LOUD, _FAINT = 3.0, 0.2
# The stage is needed if, in the worst twentieth of the time, shared noise has this share of a channel's own variance.
_WORST_SHARE, _SHARED_VARIANCE = 0.05, 0.3
# The pieces may catch only one of many bursts, so one piece with this multiple of that variance is enough.
_BURST_VARIANCE = 2.0
# In σ of a channel's own noise: a sample this large is left out of the mean, and steps this small are a flat channel's.
_OUTLIER, _STILL = 80.0, 1e-3
_FLAT_S = 1e-3
# A frame holds a pulse if its mean is over the first number of σ, and half of the channels are the second away from it.
_PULSE_MEAN, _PULSE_SPREAD = 12.0, 4.0

# Each channel's last sample, and for how many samples it has stood still.
_State = tuple[np.ndarray, np.ndarray]


class CommonReference(Stage):
    """Subtracts from each live channel the mean of the sound channels of its shank or group.

    A channel that saturates or goes flat leaves the mean meanwhile, so that it cannot spoil the others. A flat channel,
    and a pulse that the mean would not cancel, pass as they are, for the blanker and the monitor to see.
    """

    name = "common_reference"
    mixes_channels = keeps_shapes = True

    def __init__(self, sample: SignalSample) -> None:
        live = sample.live.any(axis=0) if len(sample.pieces) else np.ones(len(sample.groups), bool)
        sound = live.copy()
        if len(sample.pieces) and live.any():
            sizes = np.sqrt(np.median(np.einsum("psc,psc->pc", sample.pieces, sample.pieces), axis=0))
            usual = np.median(sizes[live])
            sound &= (sizes <= _LOUD * usual) & (sizes >= _FAINT * usual)
        _, groups, counts = np.unique(sample.groups, return_inverse=True, return_counts=True)
        groups = np.where(counts[groups] < MIN_CHANNELS, -1, groups)
        members = np.unique(groups)[:, None] == groups
        # One channel cannot be its own reference.
        members = members[(members & sound).sum(axis=1) > 1]
        self._referenced, self._averaged = (members & live).astype(np.float32), (members & sound).astype(np.float32)
        self._flat_samples = max(8, round(_FLAT_S * sample.rate))
        self.context_samples = self._flat_samples + 1
        own = np.abs(self._linear(sample.pieces[:, ::16])[:, :, sound])
        self._noise = np.float32(np.median(own[own > 0]) / MEDIAN_OF_NORMAL if own.any() else np.nan)

    def is_needed(self, sample: SignalSample) -> bool:
        """What the two ends of a group have in common is no spike, and no noise that only neighbours share."""
        for averaged in self._averaged if len(sample.pieces) else ():
            channels = np.flatnonzero(averaged)
            channels = channels[np.argsort(sample.depths_um[channels], kind="stable")]
            if len(channels) < MIN_CHANNELS - 2:
                continue
            first, last = (sample.pieces[:, :, end].mean(axis=2) for end in np.array_split(channels, 4)[::3])
            shared = (_without_spikes(first) * _without_spikes(last)).mean(axis=1)
            own = np.median(np.median(np.square(sample.pieces[:, ::4, channels]).mean(axis=1), axis=1) - shared)
            if np.quantile(shared, 1 - _WORST_SHARE) > _SHARED_VARIANCE * own or shared.max() > _BURST_VARIANCE * own:
                return True
        return False

    def apply(self, traces: np.ndarray, state: _State | None) -> tuple[np.ndarray, _State]:
        last, still = np.zeros((2, traces.shape[1]), np.float32) if state is None else np.array(state)
        traces, masks = np.ascontiguousarray(traces, np.float32), (self._averaged, self._referenced)
        return _subtract_means(traces, *masks, self._noise, self._flat_samples, last, still), (last, still)

    def apply_to_templates(self, waveforms: np.ndarray, length: int) -> np.ndarray:
        return self._linear(waveforms)

    def _linear(self, traces: np.ndarray) -> np.ndarray:
        means = traces @ (self._averaged / self._averaged.sum(axis=1, keepdims=True)).T
        return np.asarray(traces - means @ self._referenced, np.float32)

    def hardware(self, words: Circuits) -> StageHardware:
        """A sample enters its group's adder tree, waits in a latch, and loses the mean. One product makes each mean.

        Three comparisons and a counter for each channel tell outliers, flat channels and pulses.
        """
        (num_groups, num_channels), counter = self._averaged.shape, self._flat_samples.bit_length()
        levels = int(np.count_nonzero(self._averaged, axis=1).max(initial=1) - 1).bit_length()
        bits, product = words.state_bits, num_groups * (words.state_bits + levels) * words.gain_bits
        # The sums are on average two bits wider than the samples, and each of three counts takes two bits a channel.
        each = {"add": 5.0 * bits + 2 + counter + 6, "latch": 2 * bits + counter}
        return StageHardware(
            actions=each | {"latch": 2 * each["latch"], "multiply": product / num_channels},
            per_channel=each,
            shared={"multiply": product, "latch": num_channels},
            cycles=2 * levels + 4,
            output_bits=bits,
            takes_all_channels=True,
        )


def _without_spikes(pieces: np.ndarray) -> np.ndarray:
    """Clip each piece at about 3σ of its own noise, lest one huge neuron count as shared noise."""
    limits = 4.5 * np.median(np.abs(pieces), axis=1, keepdims=True)
    return np.asarray(np.clip(pieces, -limits, limits))


@numba.njit(cache=True, nogil=True, fastmath={"reassoc"})
def _subtract_means(
    traces: np.ndarray,
    averaged: np.ndarray,
    referenced: np.ndarray,
    noise: np.float32,
    flat_samples: int,
    last: np.ndarray,
    still: np.ndarray,
) -> np.ndarray:
    """Each frame is summed by itself, so that no value depends on how many frames come at once.

    ``last`` and ``still`` are updated. If ``noise`` is NaN, every comparison with it fails and the mean is a plain one.
    """
    result, moving, zero, one = np.empty_like(traces), np.empty_like(last), np.float32(0), np.float32(1)
    outlier, step, spread = np.float32(_OUTLIER * noise), np.float32(_STILL * noise), np.float32(_PULSE_SPREAD * noise)
    longest = np.float32(flat_samples)
    for frame in range(len(traces)):
        source, row = traces[frame], result[frame]
        for channel in range(len(row)):
            value = source[channel]
            count = min(still[channel] + one, longest) if abs(value - last[channel]) < step else zero
            row[channel], last[channel], still[channel] = value, value, count
            moving[channel] = one if count < longest else zero
        for group in range(len(averaged)):
            members, mask = averaged[group], referenced[group]
            total = size = usual_total = usual_size = zero
            for channel in range(len(row)):
                weight = members[channel] * moving[channel]
                usual = zero if abs(source[channel]) > outlier else weight
                total, size = total + weight * source[channel], size + weight
                usual_total, usual_size = usual_total + usual * source[channel], usual_size + usual
            if size < 2:
                continue
            # Where many channels are that large, it is the shared noise itself.
            mean = usual_total / usual_size if 4 * usual_size >= 3 * size else total / size
            if abs(mean) > _PULSE_MEAN * noise and 2 * (members * (np.abs(source - mean) > spread)).sum() >= size:
                continue
            for channel in range(len(row)):
                row[channel] -= mean * mask[channel] * moving[channel]
    return result
