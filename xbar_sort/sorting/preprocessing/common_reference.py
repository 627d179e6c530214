"""Common average referencing, which takes out the noise that the channels of a shank share."""

import numba
import numpy as np

from xbar_sort.chip.circuits import Circuits
from xbar_sort.cost.backend import StageHardware
from xbar_sort.sorting.preprocessing.stage import SignalSample, Stage

# The mean of fewer channels holds much of each spike. Smaller groups, such as tetrodes, share one reference.
_MIN_CHANNELS = 16
# A channel is left out of the mean if its RMS is over this many times the usual one, or under that share of it.
_LOUD, _FAINT = 3.0, 0.2
# The stage is needed if, in the worst twentieth of the time, shared noise has this share of a channel's own variance.
_WORST_SHARE, _SHARED_VARIANCE = 0.05, 0.3


class CommonReference(Stage):
    """Subtracts from each live channel the mean of the sound channels of its shank or group."""

    name = "common_reference"
    mixes_channels = keeps_shapes = True

    def __init__(self, sample: SignalSample) -> None:
        live = sample.live.any(axis=0) if len(sample.pieces) else np.ones(len(sample.groups), bool)
        self._sound = live.copy()
        if len(sample.pieces) and live.any():
            sizes = np.sqrt(np.median(np.einsum("psc,psc->pc", sample.pieces, sample.pieces), axis=0))
            usual = np.median(sizes[live])
            self._sound &= (sizes <= _LOUD * usual) & (sizes >= _FAINT * usual)
        _, groups, counts = np.unique(sample.groups, return_inverse=True, return_counts=True)
        groups = np.where(counts[groups] < _MIN_CHANNELS, -1, groups)
        members = np.unique(groups)[:, None] == groups
        # One channel cannot be its own reference.
        members = members[(members & self._sound).sum(axis=1) > 1]
        self._referenced = (members & live).astype(np.float32)
        averaged = (members & self._sound).astype(np.float32)
        self._weights: np.ndarray = averaged / averaged.sum(axis=1, keepdims=True)

    def is_needed(self, sample: SignalSample) -> bool:
        """What the two ends of a group have in common is no spike, and no noise that only neighbours share."""
        for weights in self._weights if len(sample.pieces) else ():
            channels = np.flatnonzero(weights)
            channels = channels[np.argsort(sample.depths_um[channels], kind="stable")]
            if len(channels) < _MIN_CHANNELS - 2:
                continue
            first, last = (sample.pieces[:, :, end].mean(axis=2) for end in np.array_split(channels, 4)[::3])
            shared = (_without_spikes(first) * _without_spikes(last)).mean(axis=1)
            own = np.median(np.median(np.square(sample.pieces[:, ::4, channels]).mean(axis=1), axis=1) - shared)
            if np.quantile(shared, 1 - _WORST_SHARE) > _SHARED_VARIANCE * own:
                return True
        return False

    def apply(self, traces: np.ndarray, state: None) -> tuple[np.ndarray, None]:
        return _subtract_means(np.ascontiguousarray(traces, np.float32), self._weights, self._referenced), None

    def hardware(self, words: Circuits) -> StageHardware:
        """A sample enters its group's adder tree, waits in a latch, and loses the mean. One product makes each mean."""
        levels = int(np.count_nonzero(self._weights, axis=1).max(initial=1) - 1).bit_length()
        bits, product = words.state_bits, len(self._weights) * (words.state_bits + levels) * words.gain_bits
        # The sums are on average two bits wider than the samples.
        each = {"add": 2.0 * bits + 2, "latch": bits}
        return StageHardware(
            actions=each | {"latch": 2 * bits, "multiply": product / self._weights.shape[1]},
            per_channel=each,
            shared={"multiply": product, "latch": self._weights.shape[1]},
            cycles=levels + 2,
            output_bits=bits,
            takes_all_channels=True,
        )


def _without_spikes(pieces: np.ndarray) -> np.ndarray:
    """Clip each piece at about 3σ of its own noise, lest one huge neuron count as shared noise."""
    limits = 4.5 * np.median(np.abs(pieces), axis=1, keepdims=True)
    return np.asarray(np.clip(pieces, -limits, limits))


@numba.njit(cache=True, nogil=True, fastmath={"reassoc"})
def _subtract_means(traces: np.ndarray, weights: np.ndarray, referenced: np.ndarray) -> np.ndarray:
    """Each frame is summed by itself, so that no value depends on how many frames come at once."""
    result = traces.copy()
    for frame in range(len(traces)):
        source, row = traces[frame], result[frame]
        for group in range(len(weights)):
            mean, weight, mask = np.float32(0), weights[group], referenced[group]
            for channel in range(len(row)):
                mean += weight[channel] * source[channel]
            for channel in range(len(row)):
                row[channel] -= mean * mask[channel]
    return result
