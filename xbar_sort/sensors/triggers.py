"""The comparator that starts a sorter's sampling, and which labelled spike caused each trigger."""

from collections.abc import Iterator
from dataclasses import dataclass

import numba
import numpy as np

from xbar_sort.chip.mapping import samples_in
from xbar_sort.sensors.scoring import LABEL_REACH_MS
from xbar_sort.sensors.signals import Signal
from xbar_sort.spikes.trains import Spikes
from xbar_sort.switching.descriptions import Trigger

# A unit is learnt on a channel if it has so many labelled triggers there.
MIN_EXAMPLES = 4
# A trigger this near to a labelled spike's peak is that spike's.
_OWN_MS = 0.5


@dataclass(frozen=True)
class Triggered:
    """The triggers of one chunk. ``frames`` index the recording's samples, and ``rows`` index ``samples``."""

    frames: np.ndarray
    channels: np.ndarray
    rows: np.ndarray
    samples: np.ndarray


def triggers(signal: Signal, trigger: Trigger, lags: np.ndarray) -> Iterator[Triggered]:
    """Yield each chunk's triggers in order of crossing, with enough samples around them for ``lags``."""
    seek = samples_in(trigger.seek_ms, signal.rate) if trigger.seek_ms else 0
    before, after = max(1, -int(lags.min())), seek + max(0, int(lags.max()))
    near, dead = signal.neighbours(trigger.radius_um), samples_in(trigger.dead_ms, signal.rate)
    free = np.zeros(len(near), np.int64)
    for span in signal.spans(before, after):
        sizes = span.samples * signal.scales
        rows, channels = _trigger(sizes, before, span.count, trigger.threshold_sigmas, seek, dead, near, free)
        free -= span.count
        yield Triggered(rows + span.first - before, channels, rows, span.samples)


@numba.njit(cache=True, nogil=True)
def _trigger(
    sizes: np.ndarray, first: int, count: int, level: float, seek: int, dead: int, near: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find threshold crossings, and move each to the largest sample nearby.

    That channel and its neighbours then have a dead time, which ends at their entries of ``free``.
    """
    rows, channels = [0][:0], [0][:0]
    for row in range(first, first + count):
        for channel in range(sizes.shape[1]):
            if sizes[row, channel] > level >= sizes[row - 1, channel] and row >= free[channel]:
                best_row, best = row, channel
                for other in np.flatnonzero(near[channel] & (free <= row)):
                    for later in range(row, row + seek + 1):
                        if sizes[later, other] > sizes[best_row, best]:
                            best_row, best = later, int(other)
                free[near[best]] = best_row + dead
                rows.append(best_row)
                channels.append(best)
    return np.array(rows, np.int64), np.array(channels, np.int64)


@dataclass(frozen=True)
class Lesson:
    """A sorter's training data: the labelled spikes of the calibration data.

    ``sizes`` (units, channels) has each unit's peaks as multiples of the noise level. ``lags`` are the samples from a
    unit's spike times to its peak, and ``near`` marks the channels whose triggers may be that unit's.
    """

    signal: Signal
    labels: Spikes
    sizes: np.ndarray
    lags: np.ndarray
    near: np.ndarray

    @classmethod
    def of(cls, signal: Signal, labels: Spikes, num_units: int, trigger: Trigger) -> "Lesson":
        part, reach = signal.start(signal.calibration.num_continuous), samples_in(LABEL_REACH_MS, signal.rate)
        labels = labels[labels.frames < part.num_samples]
        shapes = part.mean_waveforms(labels, num_units, reach) * signal.scales
        lags, largest = np.divmod(shapes.reshape(num_units, -1).argmax(axis=1), shapes.shape[2])
        return cls(
            part, labels, np.abs(shapes).max(axis=1), lags - reach, signal.neighbours(trigger.radius_um)[largest]
        )

    def owners(self, frames: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each trigger's unit or −1, and the median samples (units, channels) from trigger to spike time."""
        reach = samples_in(_OWN_MS, self.signal.rate)
        owners, gaps, best = np.full(len(frames), -1), np.zeros(len(frames), np.int64), np.zeros(len(frames))
        for unit, lag in enumerate(self.lags):
            if len(peaks := self.labels.frames[self.labels.units == unit] + lag):
                gap = peaks[np.minimum(np.searchsorted(peaks, frames - reach), len(peaks) - 1)] - frames
                # Where two spikes collide, the larger on that channel has caused the trigger.
                size = np.where((np.abs(gap) <= reach) & self.near[unit, channels], self.sizes[unit, channels], 0)
                mine = size > best
                owners[mine], gaps[mine], best[mine] = unit, gap[mine] - lag, size[mine]
        shifts = np.zeros(self.sizes.shape, np.int64)
        for unit, channel in np.unique(np.stack([owners, channels], axis=1)[owners >= 0], axis=0):
            shifts[unit, channel] = round(np.median(gaps[(owners == unit) & (channels == channel)]))
        return owners, shifts
