"""Sortings that SpikeInterface saved as a folder or an ``.npz`` file, read without unpickling."""

from pathlib import Path

import numpy as np
from spikeinterface.core import BaseSorting

from xbar_sort.errors import InputError
from xbar_sort.io.reading import read_json, reading
from xbar_sort.io.sortings.spike_vectors import SPIKE_FIELDS, build_sorting


def read_sorting_folder(folder: Path) -> BaseSorting:
    """Read what ``sorting.save(folder=...)`` wrote."""
    with reading(folder, "a SpikeInterface sorting"):
        saved = read_json(folder / "numpysorting_info.json")
        spikes = np.load(folder / "spikes.npy", allow_pickle=False)
        return build_sorting(
            *(spikes[name] for name in SPIKE_FIELDS),
            **{key: saved[key] for key in ("unit_ids", "sampling_frequency", "num_segments")},
        )


def read_npz_sorting(path: Path) -> BaseSorting:
    """Read what ``NpzSortingExtractor.write_sorting`` wrote."""
    with reading(path, "a SpikeInterface sorting"), np.load(path, allow_pickle=False) as arrays:
        if "num_segment" not in arrays:
            raise InputError(f"{path} is not a SpikeInterface sorting; for a result, give its whole folder")
        segments = range(int(arrays["num_segment"][0]))
        positions = {unit_id: index for index, unit_id in enumerate(arrays["unit_ids"].tolist())}
        samples = [arrays[f"spike_indexes_seg{index}"] for index in segments]
        # An empty unit turns the other units' whole-number labels into floats, which hash alike.
        labels = [label for index in segments for label in arrays[f"spike_labels_seg{index}"].tolist()]
        return build_sorting(
            np.repeat(segments, [train.size for train in samples]),
            np.concatenate(samples),
            [positions[label] for label in labels],
            unit_ids=arrays["unit_ids"],
            sampling_frequency=float(arrays["sampling_frequency"][0]),
            num_segments=len(segments),
        )
