"""Without ground truth: how far a chip's spikes agree with the ideal chip's, and with the user's own sorting."""

import os
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from xbar_sort.chip.mapping import samples_in
from xbar_sort.errors import InputError
from xbar_sort.io.sortings.formats import read_templates
from xbar_sort.io.sortings.sorter_output import SorterOutput
from xbar_sort.io.sortings.spike_vectors import build_sorting
from xbar_sort.sorting.inputs.checks import check_rate
from xbar_sort.sorting.inputs.provenance import sorting_fits_recording, spikes_within
from xbar_sort.spikes.scoring import score_paired, score_units
from xbar_sort.spikes.trains import Spikes

SortingLike: TypeAlias = BaseSorting | str | os.PathLike[str] | None

# The keys of ``SortResult.agreement``.
REFERENCES = {"ideal": "the ideal chip", "given": "your sorting"}

_TOLERANCE_MS = 0.4


@dataclass(frozen=True)
class ReferenceSorting:
    """A user's spikes, with frames counted through the segments. They cover the recording up to the last of them.

    Unless they named the chip's units (``same_units``), the units are paired first.
    """

    unit_ids: np.ndarray
    spikes: Spikes
    same_units: bool

    @classmethod
    def checked(cls, sorting: SortingLike, recording: BaseRecording) -> "ReferenceSorting":
        loaded = read_templates(os.fspath(sorting)) if isinstance(sorting, str | os.PathLike) else sorting
        loaded = loaded.sorting if isinstance(loaded, SorterOutput) else loaded
        fix = "give a sorting of this recording to compare with"
        if not isinstance(loaded, BaseSorting):
            raise InputError(f"a {type(loaded).__name__} holds no spikes; {fix}")
        check_rate(loaded.sampling_frequency, recording, "sorting is", fix)
        spikes = spikes_within(loaded, recording)
        if not len(spikes) or sorting_fits_recording(spikes, recording).is_chance:
            raise InputError(f"the sorting's spikes do not show in this recording; {fix}")
        return cls(loaded.unit_ids, spikes, same_units=False)

    def agreement(self, found: BaseSorting, recording: BaseRecording) -> pd.DataFrame:
        """A row for each of the user's units, as from `score_units`."""
        rate, ours = recording.sampling_frequency, spikes_within(found, recording)
        ours = ours[ours.frames <= self.spikes.frames[-1] + samples_in(_TOLERANCE_MS, rate)]
        pair = _joined(self.spikes, self.unit_ids, rate), _joined(ours, found.unit_ids, rate)
        if self.same_units:
            return score_units(*pair, tolerance_ms=_TOLERANCE_MS)
        return score_paired(*pair, tolerance_ms=_TOLERANCE_MS).units


def _joined(spikes: Spikes, unit_ids: np.ndarray, rate: float) -> BaseSorting:
    columns = np.zeros_like(spikes.frames), spikes.frames, spikes.units
    return build_sorting(*columns, unit_ids=unit_ids, sampling_frequency=rate, num_segments=1)
