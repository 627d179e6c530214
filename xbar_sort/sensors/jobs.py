"""The arguments of `sense`, checked before any work."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError
from spikeinterface.core import BaseRecording, BaseSorting, concatenate_recordings

from xbar_sort.config import Config, explain
from xbar_sort.errors import InputError
from xbar_sort.io.sortings.sorter_output import SorterOutput
from xbar_sort.sorting.inputs.checks import checked_labels
from xbar_sort.sorting.inputs.settings import MIN_CALIBRATION_S, check_recording
from xbar_sort.sorting.inputs.user_templates import TemplatesLike, load_templates
from xbar_sort.sorting.preprocessing.calibration import DEFAULT_CALIBRATION_S
from xbar_sort.sorting.preprocessing.traces import segment_bounds
from xbar_sort.spikes.trains import Spikes

MAX_DEVICES = 256
# Samples × channels × devices: about an hour of 96 channels.
MAX_VALUES = 10**10


class Options(Config):
    """The options of `sense`, which describes them."""

    seed: int = Field(ge=0, lt=2**63)
    devices: int = Field(ge=1, le=MAX_DEVICES)
    duration_s: float | None = Field(ge=2 * MIN_CALIBRATION_S, le=1e9)
    calibration_s: float | None = Field(ge=MIN_CALIBRATION_S, le=1e9)
    band_pass: Literal["auto", "on", "off"]


@dataclass(frozen=True)
class Labelled:
    """Labelled spikes in order of time, with sample indices that run on through all segments."""

    spikes: Spikes
    unit_ids: np.ndarray


@dataclass(frozen=True)
class SensorJob:
    """One checked call of `sense`. ``recording`` is the part of ``whole`` that is used, as one segment."""

    kind: str
    card: Any
    options: Options
    whole: BaseRecording
    recording: BaseRecording
    truth: Labelled | None

    @classmethod
    def checked(cls, kind: str, card: Any, whole: BaseRecording, truth: TemplatesLike, **arguments: Any) -> "SensorJob":
        try:
            options = Options(**arguments)
        except ValidationError as error:
            raise InputError(explain(error, Options)) from None
        check_recording(whole)
        recording, rate = (
            concatenate_recordings([whole]) if whole.get_num_segments() > 1 else whole,
            whole.sampling_frequency,
        )
        if options.duration_s is not None and round(options.duration_s * rate) < whole.get_total_samples():
            recording = recording.frame_slice(0, round(options.duration_s * rate))
        per_second = rate * whole.get_num_channels() * options.devices
        if recording.get_total_samples() / rate * per_second > MAX_VALUES:
            raise InputError(
                f"samples × channels × devices is over the limit of {MAX_VALUES:.0e}; take the first "
                f"{MAX_VALUES / per_second:.3g} s or less with --duration-s (duration_s), or use fewer devices"
            )
        return cls(kind, card, options, whole, recording, _truth(truth, whole, recording.get_total_samples()))

    @property
    def num_calibration(self) -> int:
        """The number of calibration samples: as asked for, or else the first half, up to 30 s."""
        total, rate = self.recording.get_total_samples(), self.recording.sampling_frequency
        if self.options.calibration_s is None:
            return min(total // 2, round(DEFAULT_CALIBRATION_S * rate))
        return min(total, round(self.options.calibration_s * rate))

    def event_table(self, devices: np.ndarray, frames: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        """Tabulate events by device and time, with each one's segment and its sample index in that segment."""
        bounds = segment_bounds(self.whole)
        segments = np.searchsorted(bounds, frames, "right") - 1
        samples = frames - bounds[segments]
        times = np.round(samples / self.whole.sampling_frequency, 6)
        table = {"device": devices, "segment_index": segments, "sample_index": samples, "time_s": times, **columns}
        return pd.DataFrame(table).iloc[np.lexsort((frames, devices))].reset_index(drop=True)


def _truth(truth: TemplatesLike, whole: BaseRecording, num_samples: int) -> Labelled | None:
    if truth is None:
        return None
    sorting = load_templates(truth, whole)
    sorting = sorting.sorting if isinstance(sorting, SorterOutput) else sorting
    if not isinstance(sorting, BaseSorting):
        raise InputError("truth holds waveforms and no spike times; give a sorting of this recording")
    if not len(sorting.to_spike_vector()):
        raise InputError("truth holds no spike; give a sorting of this recording, or leave it out")
    spikes = checked_labels(sorting, whole)
    return Labelled(spikes[spikes.frames < num_samples], sorting.unit_ids)
