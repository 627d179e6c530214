"""Traces in one dataset of an HDF5 file, read as they are asked for."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from xbar_sort.io.reading import reading


class Hdf5Recording(BaseRecording):
    """A recording whose traces are one HDF5 dataset.

    The file is open only during a read, so the recording can be sent to other processes.
    """

    def __init__(
        self,
        file_path: str | Path,
        dataset: str,
        sampling_frequency: float,
        channel_ids: Sequence[Any],
        time_axis: int = 0,
    ) -> None:
        path = Path(file_path).absolute()
        with h5py.File(path, "r") as file:
            super().__init__(sampling_frequency, list(channel_ids), file[dataset].dtype)
        self.add_recording_segment(Hdf5Segment(path, dataset, sampling_frequency, time_axis))
        self._kwargs = {
            "file_path": str(path),
            "dataset": dataset,
            "sampling_frequency": sampling_frequency,
            "channel_ids": list(channel_ids),
            "time_axis": time_axis,
        }


class Hdf5Segment(BaseRecordingSegment):
    """The samples of one dataset, in which time runs along `time_axis`."""

    def __init__(self, path: Path, dataset: str, rate: float, time_axis: int = 0) -> None:
        super().__init__(sampling_frequency=rate)
        self._path, self._dataset, self._time_axis = path, dataset, time_axis
        with h5py.File(path, "r") as file:
            self._num_samples = file[dataset].shape[time_axis]

    def get_num_samples(self) -> int:
        return self._num_samples

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        with reading(self._path, "a recording"), h5py.File(self._path, "r") as file:
            stored, span = file[self._dataset], slice(start_frame, end_frame)
            traces = stored[:, span].T if self._time_axis else stored[span]
        traces = traces[:, None] if traces.ndim == 1 else traces
        return traces if channel_indices is None else traces[:, channel_indices]
