"""One pass over a long recording that notes its large peaks, to find rare spikes and to estimate motion."""

from collections.abc import Iterator

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.sorting.clustering.peaks import detect_peaks
from xbar_sort.sorting.preprocessing.calibration import CalibrationData, Pieces, around, spread_pieces, top_up_margin
from xbar_sort.sorting.preprocessing.front_end import FrontEnd
from xbar_sort.sorting.preprocessing.traces import in_segments
from xbar_sort.spikes.trains import Spikes
from xbar_sort.threads import ordered_map

# ``snr`` is the peak in σ of its channel's noise, with its sign. ``second`` is the channel with the next largest.
PEAK = np.dtype(
    [("frame", np.int64), ("channel", np.int32), ("second", np.int32), ("snr", np.float32), ("depth_um", np.float32)]
)

# So many values are scanned at most, in pieces that are spread over the recording: 6 minutes of 384 channels at 30 kHz.
_SCANNED_VALUES, _SCANNED_S, _PIECE_S = 1 << 32, 1800.0, 0.5
_MIN_SNR = 5.0
# Peaks are of one kind if they have the same two largest channels and sign, and sizes within this factor.
_SIZE_STEP = 1.35
# The calibration data should hold so many peaks of each kind. A kind with fewer than the second number is chance.
_WANTED, _MIN_PEAKS = 30, 4


def scan_peaks(
    recording: BaseRecording, front_end: FrontEnd, calibration: CalibrationData, num_samples: int
) -> np.ndarray:
    """Return the peaks in the first ``num_samples``, as an array of `PEAK` in order of time."""
    rate, levels = calibration.rate, np.where(calibration.noise_levels > 0, calibration.noise_levels, np.inf)
    depths = recording.get_channel_locations()[:, 1] if recording.has_probe() else np.zeros(len(levels))
    # Artefacts were taken out of the calibration data, so what is far larger than all of that is one too.
    ceiling, size = 2 * max(calibration.traces.max(), -calibration.traces.min()), round(_PIECE_S * rate)
    pieces = spread_pieces(0, num_samples, min(_SCANNED_VALUES // len(levels), round(_SCANNED_S * rate)), size)

    def describe(block: tuple[int, np.ndarray]) -> np.ndarray:
        start, traces = block
        frames, channels = detect_peaks(traces, calibration)
        values = traces[frames, channels]
        kept = (np.abs(values) > _MIN_SNR * levels[channels]) & (np.abs(values) < ceiling)
        frames, channels, values = frames[kept], channels[kept], values[kept]
        near = sum(traces[frames + shift] for shift in (-1, 0, 1)) * np.sign(values)[:, None] / 3
        near = np.maximum(near - calibration.noise_levels, 0) * calibration.neighbours[channels]
        peaks, weights = np.zeros(len(frames), PEAK), np.square(near) + 1e-30 * calibration.neighbours[channels]
        peaks["frame"], peaks["channel"], peaks["snr"] = start + frames, channels, values / levels[channels]
        peaks["depth_um"] = weights @ depths / weights.sum(axis=1)
        near[np.arange(len(near)), channels] = -1
        peaks["second"] = near.argmax(axis=1)
        return peaks

    def blocks() -> Iterator[tuple[int, np.ndarray]]:
        for start, stop in pieces:
            for part in in_segments(recording, start, stop):
                for traces in front_end.chunks(recording, *part, size):
                    yield start, traces
                    start += len(traces)

    return np.concatenate([np.zeros(0, PEAK), *ordered_map(describe, blocks())])


def rare_peak_pieces(peaks: np.ndarray, pieces: Pieces, rate: float, most: int, stop: int) -> Pieces:
    """Return short pieces around at most so many peaks, of the kinds that ``pieces`` hold too few of."""
    sizes = np.sign(peaks["snr"]) * np.ceil(np.log(np.abs(peaks["snr"])) / np.log(_SIZE_STEP))
    _, kinds, totals = np.unique(
        np.column_stack([peaks["channel"], peaks["second"], sizes]), axis=0, return_inverse=True, return_counts=True
    )
    margin = top_up_margin(rate)
    edges = np.ravel(np.array(pieces) + np.array([-margin, margin]))
    inside = np.searchsorted(np.maximum.accumulate(edges), peaks["frame"]) % 2 == 1
    held, others = np.bincount(kinds[inside], minlength=len(totals)), np.flatnonzero(~inside)
    # The order is shuffled, so that a kind's peaks come from all over the recording.
    others = np.random.default_rng(0).permutation(others[totals[kinds[others]] >= _MIN_PEAKS])
    ranks = held[kinds[others]] + Spikes.of(others, kinds[others]).ranks()
    chosen = others[np.argsort(ranks, kind="stable")[: min(most, np.count_nonzero(ranks < _WANTED))]]
    return around(peaks["frame"][chosen], rate, stop)
