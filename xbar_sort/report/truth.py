"""Ground truth for a report. It is used only after the sort, and so cannot influence it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting

from xbar_sort.errors import InputError
from xbar_sort.spikes.scoring import score_paired, score_units
from xbar_sort.spikes.trains import Spikes


@dataclass(frozen=True, eq=False)
class Truth:
    """True spikes and the scores of a sorting. ``partners`` is each true unit's index in that sorting, or -1."""

    sorting: BaseSorting
    start_frame: int
    scores: pd.DataFrame
    partners: np.ndarray

    @classmethod
    def scored(cls, truth: BaseSorting, found: BaseSorting, start_frame: int, pair_units: bool = False) -> Self:
        """Score a sorting against the ground truth. `write_report` describes the arguments."""
        if not isinstance(truth, BaseSorting):
            raise InputError(f"truth must be a SpikeInterface sorting, not a {type(truth).__name__}")
        rates = truth.sampling_frequency, found.sampling_frequency
        if not np.isclose(*rates, rtol=1e-3):
            raise InputError(f"the truth is at {rates[0]:g} Hz and the result at {rates[1]:g} Hz; give this sort's own")
        indices = {str(unit_id): index for index, unit_id in enumerate(found.unit_ids)}
        if indices and not pair_units and indices.keys().isdisjoint(map(str, truth.unit_ids)):
            raise InputError("the truth and the result share no unit id; pair their units with pair_units=True")
        scores = score_paired(truth, found, start_frame).units if pair_units else score_units(truth, found, start_frame)
        partners = [-1 if name is None else indices.get(str(name), -1) for name in scores.get("partner", scores.index)]
        return cls(truth, start_frame, scores, np.array(partners, np.int64))

    def spikes(self, segment: int) -> Spikes:
        """Return a segment's true spikes, numbered by the found units that they are paired with."""
        spikes = spikes_of(self.sorting, segment)
        return Spikes.of(spikes.frames, self.partners[spikes.units])


def spikes_of(sorting: BaseSorting, segment: int) -> Spikes:
    spikes = sorting.to_spike_vector()
    spikes = spikes[spikes["segment_index"] == segment]
    return Spikes.of(spikes["sample_index"], spikes["unit_index"])
