"""The true spikes of a MEArec recording."""

from pathlib import Path

import h5py
import numpy as np
from spikeinterface.core import BaseSorting

from xbar_sort.io.reading import reading
from xbar_sort.io.recordings.mearec import require_dataset
from xbar_sort.io.sortings.spike_vectors import build_sorting


def read_mearec_sorting(path: Path) -> BaseSorting:
    """Read the spike trains that a MEArec recording was made from."""
    with reading(path, "a MEArec recording"), h5py.File(path, "r") as file:
        require_dataset(file, "spiketrains", path)
        rate = float(file["info/recordings/fs"][()])
        num_units = len(file["spiketrains"])
        times_s = [file[f"spiketrains/{index}/times"][()] for index in range(num_units)]
        samples = (np.concatenate([[], *times_s]) * rate).astype(np.int64)
        return build_sorting(
            np.zeros_like(samples),
            samples,
            np.repeat(np.arange(num_units), [len(train) for train in times_s]),
            unit_ids=[f"#{index}" for index in range(num_units)],
            sampling_frequency=rate,
            num_segments=1,
        )
