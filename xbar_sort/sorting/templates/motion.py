"""Electrode drift: estimating the tissue's motion along the probe, and moving traces and templates with it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.distance import cdist
from spikeinterface.core import BaseRecording, Motion, NumpyRecording

from xbar_sort.sorting.inputs.settings import Settings
from xbar_sort.sorting.preprocessing.calibration import CalibrationData

# Motion is estimated on a probe with so many channels, whose rows are at most so far apart, from so many seconds.
_MIN_CHANNELS, _MAX_PITCH_UM, _MIN_S = 12, 45.0, 20.0
# It has at most so many bins in time, of at least this length and this many peaks.
_MOST_BINS, _BIN_S, _PEAKS_A_BIN = 200, 2.0, 150
# A shorter probe moves as one. Motion of less than the second distance is not worth its interpolation.
_RIGID_UM, _MIN_MOTION_UM = 1200.0, 6.0
# From this distance on, fixed templates lose spikes.
_HARMFUL_UM = 8.0
_SMOOTHING_BINS = 5
# The interpolation's reach, the step to which a shift is rounded, and the share of its peak at which a template ends.
_KRIGING_UM, _STEP_UM, _FAINT = 20.0, 0.5, 0.01


@dataclass(frozen=True)
class Drift:
    """SpikeInterface's estimate of the motion, about its median, with time counted through the segments."""

    motion: Motion
    positions_um: np.ndarray
    rate: float
    _last: list[Any] = field(default_factory=lambda: [None, None], repr=False)

    @property
    def range_um(self) -> float:
        return float(np.median(np.ptp(self.motion.displacement[0], axis=0)))

    def at(self, frame: float) -> np.ndarray:
        """Return how far the tissue has moved at each channel."""
        depths = self.positions_um[:, 1]
        return np.asarray(
            self.motion.get_displacement_at_time_and_depth(np.full(len(depths), frame / self.rate), depths)
        )

    def corrected(self, calibration: CalibrationData, channels: np.ndarray, out: np.ndarray) -> CalibrationData:
        """Move the traces of some ``channels`` to the tissue's median position. ``out`` may be those traces."""
        live = calibration.noise_levels > 0
        for frame, part in calibration.by_piece():
            out[part] = calibration.traces[part] @ self._interpolation(self.at(frame), channels, live)
        return replace(calibration, traces=out)

    def moved(self, waveforms: np.ndarray, frame: float, live: np.ndarray) -> np.ndarray:
        """Move templates from the tissue's median position to where they are at this time."""
        moved = waveforms @ self._interpolation(-self.at(frame), np.arange(len(live)), live)
        # Interpolation leaves a trace of every template on every channel, which would make the sparse ones dense.
        sizes = np.abs(moved).max(axis=1, keepdims=True)
        return np.asarray(moved * (sizes > _FAINT * sizes.max(axis=2, keepdims=True)))

    def _interpolation(self, shifts_um: np.ndarray, channels: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The matrix that gives each live channel the signal from so far along the probe, by kriging."""
        key = np.rint(shifts_um[channels] / _STEP_UM).astype(np.int64).tobytes(), channels.tobytes()
        if key != self._last[0]:
            sources = self.positions_um[channels][live]
            targets = sources + np.outer(np.rint(shifts_um[channels][live] / _STEP_UM) * _STEP_UM, [0, 1])
            kernel = np.zeros((len(live),) * 2, np.float32)
            kernel[np.ix_(live, live)] = np.linalg.solve(_covariance(sources, sources), _covariance(sources, targets))
            self._last[:] = key, kernel
        return np.asarray(self._last[1])


def _covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Matérn's covariance of smoothness 3/2. A smoother one rings, and a rougher one blurs the sharpest spikes."""
    distances = cdist(first, second) / _KRIGING_UM
    return np.asarray((1 + distances) * np.exp(-distances))


def can_estimate_drift(recording: BaseRecording, num_samples: int) -> bool:
    """Whether the recording is long enough, and its channels many and close enough, for spikes to show motion."""
    if not recording.has_probe() or num_samples < _MIN_S * recording.sampling_frequency:
        return False
    positions = recording.get_channel_locations()
    steps = np.diff(np.unique(positions[:, 1]))
    return len(positions) >= _MIN_CHANNELS and len(steps) >= 4 and np.quantile(steps, 0.9) <= _MAX_PITCH_UM


def estimate_drift(recording: BaseRecording, peaks: np.ndarray, num_samples: int) -> Drift | None:
    """Estimate the motion from the depths and sizes of the peaks with DREDge. Return None if there is little."""
    from spikeinterface.sortingcomponents.motion import estimate_motion

    rate, positions = recording.sampling_frequency, recording.get_channel_locations()
    num_bins = int(min(_MOST_BINS, num_samples / rate / _BIN_S, len(peaks) / _PEAKS_A_BIN))
    if num_bins < _SMOOTHING_BINS:
        return None
    # Only its length and its probe are read.
    stand_in = NumpyRecording(np.broadcast_to(np.float32(0), (num_samples, len(positions))), rate)
    stand_in.set_dummy_probe_from_locations(positions)
    columns = [peaks["frame"], np.zeros(len(peaks), np.int64), np.abs(peaks["snr"])]
    motion = estimate_motion(
        stand_in,
        np.rec.fromarrays(columns, [("sample_index", np.int64), ("segment_index", np.int64), ("amplitude", float)]),
        np.rec.fromarrays([peaks["depth_um"]], [("y", float)]),
        rigid=np.ptp(positions[:, 1]) < _RIGID_UM,
        win_scale_um=400.0,
        bin_s=num_samples / rate / num_bins,
        time_horizon_s=num_samples / rate,
        histogram_depth_smooth_um=3,
        max_disp_um=100.0,
        device="cpu",
    )
    smooth = median_filter(motion.displacement[0], (_SMOOTHING_BINS, 1), mode="nearest")
    drift = Drift(
        Motion(smooth - np.median(smooth, axis=0), motion.temporal_bins_s[0], motion.spatial_bins_um), positions, rate
    )
    return drift if drift.range_um >= _MIN_MOTION_UM else None


def drift_notes(drift: Drift | None, settings: Settings) -> list[str]:
    """Return the warning for drift that the chip will not follow, if there is any."""
    if drift is None or settings.track_drift_s is not None or drift.range_um < _HARMFUL_UM:
        return []
    return [
        f"the tissue drifts by about {drift.range_um:.0f} µm along the probe, and the chip keeps the templates of its "
        "median position; sort with track_drift_s=5 (--track-drift-s 5) to follow it"
    ]
