"""A recording as the sensors see it, after the same digital front end as in a crossbar sort."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.chip.mapping import samples_in
from xbar_sort.errors import InputError
from xbar_sort.sorting.preprocessing.blanking import extremes
from xbar_sort.sorting.preprocessing.calibration import CalibrationData, read_calibration
from xbar_sort.sorting.preprocessing.front_end import FrontEnd, StageMode
from xbar_sort.spikes.chunks import Chunk, cut_chunks
from xbar_sort.spikes.trains import Spikes
from xbar_sort.spikes.waveforms import add_snippets

_SPAN_VALUES = 1 << 21
_PIECE_MS = 10.0
_SPIKE_SIGMAS = 4.0


@dataclass(frozen=True)
class Signal:
    """The first ``num_samples`` of a recording of one segment. ``calibration`` holds its start in memory."""

    recording: BaseRecording
    front_end: FrontEnd
    calibration: CalibrationData
    num_samples: int

    @classmethod
    def of(cls, recording: BaseRecording, num_calibration: int, band_pass: StageMode = "auto") -> "Signal":
        front_end = FrontEnd.design(recording, num_calibration).with_stages(
            recording, num_calibration, {"band_pass": band_pass}
        )
        calibration, _ = read_calibration(recording, front_end, num_calibration, None)
        if not calibration.noise_levels.any():
            raise InputError("every channel is flat in the calibration part; check the dtype, or raise calibration_s")
        return cls(recording, front_end, calibration, recording.get_total_samples())

    @property
    def rate(self) -> float:
        return self.calibration.rate

    @property
    def duration_s(self) -> float:
        return self.num_samples / self.rate

    @property
    def levels(self) -> np.ndarray:
        """Each channel's noise level, or 0 if the channel is dead."""
        return self.calibration.noise_levels

    @property
    def scales(self) -> np.ndarray:
        """Factors that turn samples into multiples of the noise level, with spikes positive and dead channels 0."""
        return (self.polarity / np.where(self.levels > 0, self.levels, np.inf)).astype(np.float32)

    @cached_property
    def _extremes(self) -> tuple[np.ndarray, np.ndarray]:
        traces = self.calibration.traces
        return extremes(traces, min(len(traces), samples_in(_PIECE_MS, self.rate)))

    @cached_property
    def polarity(self) -> int:
        """The sign of the spikes: −1, unless upward peaks stand clearly further out of the noise."""
        down, up = (np.maximum(np.abs(part) - _SPIKE_SIGMAS * self.levels, 0).sum() for part in self._extremes)
        return 1 if up > 1.2 * down + self.levels.sum() else -1

    @cached_property
    def peaks(self) -> np.ndarray:
        """The amplitude that each channel's spikes reach about once a second."""
        return np.quantile(np.abs(self._extremes[self.polarity > 0]), 1 - _PIECE_MS / 1000, axis=0)

    def start(self, num_samples: int) -> "Signal":
        """Return the first ``num_samples`` at most. If they lie in the calibration data, they are not read again."""
        return replace(self, num_samples=min(num_samples, self.num_samples))

    def spans(self, before: int = 0, after: int = 0, step: int = 1) -> Iterator[Chunk]:
        """Cut the signal into chunks of a whole number of steps, with margins of ``before`` and ``after`` samples."""
        size = step * max(1, _SPAN_VALUES // (len(self.levels) * step))
        if self.num_samples <= self.calibration.num_continuous < self.recording.get_total_samples():
            return cut_chunks([self.calibration.traces[: self.num_samples]], size, before, after)
        return cut_chunks(self.front_end.chunks(self.recording, 0, 0, self.num_samples, size), size, before, after)

    def neighbours(self, radius_um: float) -> np.ndarray:
        """Return a mask (channels, channels) of near pairs. With no geometry all are near, as on a tetrode."""
        return self.calibration.distances <= radius_um

    def mean_waveforms(self, spikes: Spikes, num_units: int, reach: int) -> np.ndarray:
        """Return each unit's mean waveform (units, 2 × reach + 1, channels). ``spikes`` must be sorted by time."""
        sums = np.zeros((num_units, 2 * reach + 1, len(self.levels)), np.float32)
        for span in self.spans(reach, reach):
            first, last = np.searchsorted(spikes.frames, [span.first, span.first + span.count])
            add_snippets(span.samples, spikes.frames[first:last] - span.first, spikes.units[first:last], sums)
        return sums / np.maximum(spikes[spikes.frames < self.num_samples].counts(num_units), 1)[:, None, None]
