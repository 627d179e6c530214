"""Telling how many channels a raw file holds from its samples.

The tests rest on two facts about extracellular signals. A sample is more like the next sample of its own channel than
like any later sample of another channel. And channels that were recorded together share some of their noise.
"""

import math

import numpy as np
from scipy import fft, ndimage, signal

from xbar_sort.io.limits import MAX_CHANNELS

MOST_CHANNELS_TESTED = 4200

# Another count is named only if its mean squared step is smaller by these factors, and significantly so. The higher
# bar is for counts that could also come from periodic interference, or from one converter that scans all channels.
_CLEAR_RATIO, _STRONG_RATIO = 1.02, 1.15
_STANDARD_ERRORS, _NUM_BATCHES = 5.0, 32
_FEWEST_FRAMES, _LINE_NEIGHBOURS = 32, 129
_EXCERPT_SAMPLES, _FEWEST_SAMPLES, _PAIRS_COMPARED = 16384, 4096, 8


def likelier_interleaving(blocks: np.ndarray, num_channels: int, num_values: int) -> int | None:
    """Return a number of interleaved channels that fits decisively better than `num_channels`, or None.

    Parameters
    ----------
    blocks
        Stretches of the file, with shape (blocks, values). Each starts on the first of `num_channels` channels.
    num_channels
        The stated count.
    num_values
        The number of values in the whole file. A count that divides it is preferred.
    """
    with np.errstate(invalid="ignore"):
        values = np.nan_to_num(blocks.astype(np.float64), nan=0, posinf=0, neginf=0).clip(-1e30, 1e30)
    counts = [count for count in _candidates(values) if _fits_better(values, count, num_channels)]
    counts.sort(key=lambda count: num_values % count > 0)
    unbeaten = (count for count in counts if not any(_fits_better(values, other, count) for other in counts))
    return next(unbeaten, counts[0] if counts else None)


def _candidates(values: np.ndarray) -> list[int]:
    """List the lags at which the autocorrelation of the values peaks, the sharpest first, and then the lag 1."""
    most = min(MOST_CHANNELS_TESTED, values.shape[1] // _FEWEST_FRAMES)
    lags = []
    # Spikes carry the evidence in white noise, but a sync channel or an artefact would drown it unless clipped.
    for version in (np.clip(values, *np.quantile(values, [0.02, 0.98])), values):
        likeness = _autocorrelation(version, most + 2)
        is_peak = likeness[1:-1] > np.maximum(likeness[:-2], likeness[2:])
        sharpness = -np.diff(likeness, 2) * is_peak
        if is_peak.any():
            # The multiples of the true count peak too, and may by chance peak higher.
            lags += [1 + int(np.argmax(sharpness >= share * sharpness.max())) for share in (0.8, 0.4)]
            lags += [1 + int(index) for index in np.argsort(-sharpness)[:2] if is_peak[index]]
    return list(dict.fromkeys([*lags, 1]))


def _autocorrelation(values: np.ndarray, num_lags: int) -> np.ndarray:
    size = fft.next_fast_len(values.shape[1] + num_lags, real=True)
    power = np.abs(fft.rfft(values - values.mean(axis=1, keepdims=True), size)) ** 2
    return fft.irfft(power.sum(axis=0), size)[:num_lags] / (values.shape[1] - np.arange(num_lags))


def _fits_better(values: np.ndarray, count: int, stated: int) -> bool:
    if count == stated:
        return False
    if count % stated:
        # Periodic interference makes a sample like later ones, but most of all like those of its own channel.
        rivals = {stated, max(count // stated, 1) * stated, (count // stated + 1) * stated}
        ratio = _STRONG_RATIO if count == 1 else _CLEAR_RATIO
        if all(_is_smoother(values, count, stated, rival, ratio) for rival in rivals):
            return True
        # Standardising shows more, but its own errors repeat with the period `count`, so it needs a second opinion.
        scaled, clipped = _standardised(values, count, 6), np.clip(values, *np.quantile(values, [0.002, 0.998]))
        return _is_smoother(clipped, count, stated, stated, 1.0) and all(
            _is_smoother(scaled, count, stated, rival, ratio) for rival in rivals
        )
    # A multiple of the stated count is also the period of some tone or pulse train, so it must hold without those.
    limit, ratio = (2, _STRONG_RATIO) if count > 4 * stated else (12, _CLEAR_RATIO)
    return _is_smoother(_standardised(values, count, limit), count, stated, stated, ratio) and _is_smoother(
        _without_lines(values), count, stated, stated, _CLEAR_RATIO
    )


def _without_lines(values: np.ndarray) -> np.ndarray:
    """Remove whatever is periodic, by dropping the frequencies that stand far above their neighbours."""
    window = signal.windows.hann(values.shape[1])
    tapered = (values - values.mean(axis=1, keepdims=True)) * window
    size = fft.next_fast_len(values.shape[1], real=True)
    spectrum = fft.rfft(tapered, size)
    sizes = np.abs(spectrum)
    floor = np.array([ndimage.median_filter(row, _LINE_NEIGHBOURS) for row in sizes])
    is_line = ndimage.binary_dilation(sizes > 4 * floor, np.ones((1, 9), bool))
    return fft.irfft(np.where(is_line, 0, spectrum), size)[:, : values.shape[1]] / np.maximum(window, 0.2)


def _frames(values: np.ndarray, count: int) -> np.ndarray:
    return values[:, : values.shape[1] // count * count].reshape(len(values), -1, count)


def _standardised(values: np.ndarray, count: int, limit: float) -> np.ndarray:
    """Remove the offset and noise level of each of `count` channels, and clip at `limit` median deviations."""
    frames = _frames(values, count)
    frames = frames - np.median(frames, axis=1, keepdims=True)
    scales = np.median(np.abs(frames), axis=1, keepdims=True)
    frames = np.divide(frames, scales, out=np.zeros_like(frames), where=scales > 0).clip(-limit, limit)
    return (frames - frames.mean(axis=1, keepdims=True)).reshape(len(values), -1)


def _is_smoother(values: np.ndarray, count: int, stated: int, rival: int, ratio: float) -> bool:
    """Tell whether values `count` apart differ less than values `rival` apart, a multiple of the `stated` count."""
    length = values.shape[1] - max(count, rival)
    here = _frames(values[:, :length], stated)
    own, other = ((_frames(values[:, lag : lag + length], stated) - here) ** 2 for lag in (rival, count))
    # Whitened noise can alternate in sign. Being smoother than that is no evidence.
    unrelated = 2 * here.var(axis=1).mean(axis=0)
    own = own * np.minimum(1, unrelated / np.maximum(own.mean(axis=(0, 1)), np.finfo(float).tiny))
    own = (own + np.roll(own, -count, axis=2)) / 2
    # Neighbouring channels can be very alike within one frame, so the pairs that span two frames must agree too.
    for first in (0, max(stated - count, 0)):
        gains = (own - ratio * other)[..., first:].sum(axis=2).ravel()
        batches = np.array([batch.mean() for batch in np.array_split(gains, min(_NUM_BATCHES, len(gains)))])
        error = batches.std() / math.sqrt(len(batches))
        beyond_one = (own - other)[..., first:].sum(axis=2).mean()
        if len(gains) < _FEWEST_FRAMES // 2 or gains.mean() <= 0 or beyond_one <= _STANDARD_ERRORS * error:
            return False
    return True


def likelier_channel_major_count(values: np.ndarray, num_channels: int) -> int | None:
    """Return a better count for a file that holds one channel after another, or None if `num_channels` fits.

    `values` is the whole file, mapped into memory. Only the right count, or a divisor of it, lines the channels up in
    time. A stated count that is a multiple of the right one therefore passes.
    """
    most = min(MAX_CHANNELS, len(values) // _FEWEST_SAMPLES)
    counts = [count for count in range(most, 1, -1) if len(values) % count == 0 and num_channels % count]
    return next((count for count in counts if _shared_noise(values, count, num_channels) > 0.03), None)


def _shared_noise(values: np.ndarray, count: int, stated: int) -> float:
    """Measure how far neighbours among `count` channels correlate at the same instant, beyond what they do later."""
    length, stated_length = len(values) // count, max(len(values) // stated, 1)
    # Two stretches of one stated channel are no evidence, since simulated noise may repeat.
    starts = [at for at in length * np.arange(count - 1) if at % stated_length + length >= stated_length]
    size, excesses = min(_EXCERPT_SAMPLES, length), []
    for start in starts[:: max(len(starts) // _PAIRS_COMPARED, 1)]:
        with np.errstate(all="ignore"):
            pair = np.array([values[at : at + size] for at in (start, start + length)], np.float64)
            first, second = pair[:, 4:] - pair[:, :-4]
            scale = np.sqrt((first @ first) * (second @ second))
        if 0 < scale < np.inf:
            correlation = signal.correlate(first, second, method="fft") / scale
            excesses.append(correlation[len(first) - 1] - 1.5 * np.abs(correlation[len(first) + 100 :]).max())
    return float(np.median(excesses)) if excesses else 0.0
