"""The recording that a sweep runs on, and the spikes that it is scored against."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from xbar_sort.errors import InputError
from xbar_sort.io.datasets.folder import (
    DATASET_FILE,
    dataset_origin,
    half_frame,
    make_dataset,
    save_parts,
    spikes_before,
)
from xbar_sort.io.datasets.recipes import Recipe, load_recipe
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.recordings.mearec import MEArecRecording
from xbar_sort.io.sortings.spike_vectors import build_sorting
from xbar_sort.io.streams import reading_notes
from xbar_sort.sorting.inputs.checks import checked_labels
from xbar_sort.sorting.inputs.provenance import sorted_stretch
from xbar_sort.sorting.inputs.settings import check_recording
from xbar_sort.sorting.inputs.user_templates import load_templates
from xbar_sort.sorting.preprocessing.traces import one_segment
from xbar_sort.studies.sweep.file import DataTable, ReaderOptions

_DATA_FOLDER = "data"
_MAX_SIMULATED_S = 3600
_VALUES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Data:
    """One segment and its true spikes. The sorter is given ``first_half`` of them, and is scored on the rest."""

    recording: BaseRecording
    truth: BaseSorting
    notes: tuple[str, ...]

    @property
    def half_frame(self) -> int:
        return half_frame(self.recording)

    @cached_property
    def first_half(self) -> BaseSorting:
        return spikes_before(self.truth, self.half_frame)

    @cached_property
    def digest(self) -> str:
        """A hash of all that a point's figures can depend on: the samples, the spikes, the gains and the geometry."""
        recording, spikes = self.recording, self.truth.to_spike_vector()
        about = [
            recording.sampling_frequency,
            [str(name) for name in (*recording.channel_ids, *self.truth.unit_ids)],
            recording.get_channel_gains(),
            recording.get_channel_locations() if recording.has_probe() else None,
            spikes["sample_index"],
            spikes["unit_index"],
        ]
        digest = hashlib.sha256(json.dumps(about, default=lambda array: array.tolist()).encode())
        length, step = recording.get_num_samples(), _VALUES_AT_ONCE // recording.get_num_channels()
        for start in range(0, length, step):
            digest.update(recording.get_traces(start_frame=start, end_frame=min(start + step, length)).tobytes())
        return digest.hexdigest()


class Source:
    """The data that a sweep file's [data] table names.

    Data that is in no file is put into the sweep's folder, where workers can read it.

    Attributes
    ----------
    identity
        Changes whenever the data does, and not when its files are moved.
    """

    def __init__(self, table: DataTable) -> None:
        self._table = table
        self._given: Data | None = None
        self.identity: Any
        if table.dataset is None:
            self._given = open_data(table)
            self.identity = self._given.digest
        else:
            self.identity = dataset_origin(self._recipe(), table.seed or 0, table.library)

    @property
    def label(self) -> str:
        table = self._table
        if table.dataset is not None:
            return f"the simulated set {Path(table.dataset).stem}, seed {table.seed or 0}"
        return table.recording.name if isinstance(table.recording, Path) else "a recording given in Python"

    @property
    def _is_in_files(self) -> bool:
        return isinstance(self._table.recording, Path) and isinstance(self._table.ground_truth, Path | None)

    def store(self, folder: Path) -> Data:
        """Write into a new sweep's folder whatever must be there, and give the data as workers will see it."""
        table = self._table
        if self._given is None:
            make_dataset(self._recipe(), folder / _DATA_FOLDER, table.seed or 0, table.library)
        elif self._is_in_files:
            return self._given
        else:
            save_parts(self._given.recording, self._given.truth, folder / _DATA_FOLDER)
        return open_data(self.files(folder))

    def files(self, folder: Path) -> DataTable:
        """Where a worker finds the data of the sweep in ``folder``."""
        if self._is_in_files:
            return self._table
        stored = folder.absolute() / _DATA_FOLDER
        return DataTable(recording=stored / "recording", ground_truth=stored / "ground_truth")

    def _recipe(self) -> Recipe:
        assert self._table.dataset is not None
        recipe, duration_s = load_recipe(self._table.dataset), self._table.duration_s
        if recipe.mearec is not None and self._table.library is None:
            raise InputError("this recipe needs a MEArec template library; give its path as data.library")
        if (duration_s or 0) > _MAX_SIMULATED_S:
            raise InputError(f"data.duration_s is {duration_s:g}; simulate at most {_MAX_SIMULATED_S} s")
        return recipe.model_copy(update={"duration_s": duration_s or recipe.duration_s})


def open_data(table: DataTable) -> Data:
    """Open the recording of ``table``, cut it to its segment and duration, and check it against its true spikes."""
    recording: Any = table.recording
    if isinstance(recording, Path):
        options = table.model_dump(include=set(ReaderOptions.model_fields), exclude_none=True)
        recording = read_recording(recording, **options)
    check_recording(recording)
    notes, truth = reading_notes(recording), _read_truth(table, recording)
    checked_labels(truth, recording)
    count, rate = recording.get_num_segments(), recording.sampling_frequency
    if (table.segment is None and count > 1) or (table.segment or 0) >= count:
        raise InputError(f"a sweep runs on one segment of the recording; set data.segment, from 0 to {count - 1}")
    if count > 1:
        recording = one_segment(recording, table.segment or 0)
    if table.duration_s is not None:
        length, total = round(table.duration_s * rate), recording.get_num_samples()
        if length > total:
            raise InputError(f"data.duration_s is {table.duration_s:g}, but the recording has {total / rate:g} s")
        recording = recording.frame_slice(0, length)
    spikes = truth.to_spike_vector()
    spikes = spikes[spikes["segment_index"] == (table.segment or 0)]
    frames = spikes["sample_index"]
    truth = build_sorting(
        np.zeros_like(frames),
        frames,
        spikes["unit_index"],
        unit_ids=truth.unit_ids,
        sampling_frequency=rate,
        num_segments=1,
    )
    truth = spikes_before(truth, recording.get_num_samples())
    return Data(recording, truth, (*notes, *_check_cover(truth, recording)))


def _read_truth(table: DataTable, recording: BaseRecording) -> BaseSorting:
    given = table.ground_truth
    if given is None and isinstance(table.recording, Path):
        if (table.recording / DATASET_FILE).is_file():
            given = table.recording / "ground_truth"
        elif isinstance(recording, MEArecRecording):
            given = table.recording
    loaded = load_templates(given, recording) if isinstance(given, Path | BaseSorting) else None
    truth = getattr(loaded, "sorting", loaded)
    if not isinstance(truth, BaseSorting):
        raise InputError(
            "a sweep needs spikes to score against; give a sorting of this recording as data.ground_truth "
            "(--ground-truth): the true one, another sorter's, or the result of xbar-sort sort --chip ideal"
        )
    return truth


def _check_cover(truth: BaseSorting, recording: BaseRecording) -> Iterator[str]:
    frames, length = truth.to_spike_vector()["sample_index"], recording.get_num_samples()
    half, rate = half_frame(recording), recording.sampling_frequency
    if not (frames < half).any() or not (frames >= half).any():
        raise InputError(
            f"the ground truth needs spikes both before {half / rate:g} s, to calibrate on, and after, to score; "
            "set data.duration_s to the part that it covers"
        )
    first, stop = sorted_stretch(frames, length)
    if first:
        yield (
            f"the ground truth starts at {first / rate:.4g} s, so the templates and the noise come partly from traces "
            "whose spikes are not labelled; if it covers only the later part, cut the recording to that"
        )
    if stop < length:
        yield (
            f"the ground truth ends at {frames[-1] / rate:.4g} s of {length / rate:.4g} s, and every later spike "
            "counts as false; if it covers only that part, set data.duration_s"
        )
