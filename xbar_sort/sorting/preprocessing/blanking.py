"""On-chip blanking of artefacts and stuck channels, and a helper for finding flat intervals."""

from dataclasses import dataclass

import numba
import numpy as np

# A channel that repeats one value counts as stuck only beyond this many σ of its noise.
STUCK_LEVEL = 3.0


@dataclass(frozen=True)
class Blanker:
    """Zeroes a channel around each sample that exceeds its ``limit``, or that is stuck above its ``floors``.

    A channel is stuck once it has repeated a value ``stuck`` times. Blanking lasts from ``lead`` samples before a bad
    sample to ``hold`` samples after it.
    """

    limit: float | np.ndarray
    floors: np.ndarray
    lead: int
    hold: int
    stuck: int

    @property
    def context(self) -> tuple[int, int]:
        """The numbers of samples before and after a sample that decide whether it is blanked."""
        return self.hold + self.stuck, self.lead

    def blank(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return blanked ``samples`` (samples, channels) without their context, and the blanking mask or None."""
        before, after = self.context
        inner = slice(before, len(samples) - after)
        limit = np.full(len(self.floors), self.limit, np.float32)
        if not _is_suspect(samples, limit, self.floors, self.stuck // 3 or 1):
            return samples[inner], None
        mask = _bad_samples(samples, limit, self.floors, self.lead, self.hold, self.stuck)[inner]
        return np.where(mask, np.float32(0), samples[inner]), mask


@numba.njit(cache=True, nogil=True)
def _is_suspect(samples: np.ndarray, limit: np.ndarray, floors: np.ndarray, stride: int) -> bool:
    """Screen the samples quickly. This never misses a bad sample, but it may give a false alarm."""
    count = 0
    for frame in range(len(samples)):
        now = samples[frame]
        for channel in range(len(now)):
            count += abs(now[channel]) > limit[channel]
    for frame in range(2 * stride, len(samples), stride):
        now, earlier, earliest = samples[frame], samples[frame - stride], samples[frame - 2 * stride]
        for channel in range(len(now)):
            same = (now[channel] == earlier[channel]) & (now[channel] == earliest[channel])
            count += same & (abs(now[channel]) > floors[channel])
    return count > 0


@numba.njit(cache=True, nogil=True)
def _bad_samples(
    samples: np.ndarray, limit: np.ndarray, floors: np.ndarray, lead: int, hold: int, stuck: int
) -> np.ndarray:
    length, num_channels = samples.shape
    mask = np.zeros(samples.shape, np.bool_)
    repeats, latest = np.zeros(num_channels, np.int64), np.full(num_channels, -hold - lead - 1)
    for frame in range(length):
        for channel in range(num_channels):
            value = samples[frame, channel]
            repeats[channel] = repeats[channel] + 1 if frame and value == samples[frame - 1, channel] else 0
            if abs(value) > limit[channel] or (repeats[channel] >= stuck and abs(value) > floors[channel]):
                latest[channel] = frame
            if frame >= lead:
                mask[frame - lead, channel] = frame - lead - latest[channel] <= hold
    return mask


@numba.njit(cache=True, nogil=True, fastmath={"nnan", "nsz"})
def extremes(samples: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the minima and maxima (pieces, channels) of each complete piece of ``size`` samples."""
    lows = samples[: len(samples) // size * size : size].copy()
    highs = lows.copy()
    for piece in range(len(lows)):
        low, high = lows[piece], highs[piece]
        for frame in range(piece * size + 1, (piece + 1) * size):
            row = samples[frame]
            for channel in range(len(row)):
                low[channel] = min(low[channel], row[channel])
            for channel in range(len(row)):
                high[channel] = max(high[channel], row[channel])
    return lows, highs
