"""Spikes as arrays read from a file, and as a table for people."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseSorting, NumpySorting
from spikeinterface.core.base import minimum_spike_dtype

from xbar_sort.io.output.spreadsheets import spreadsheet_cell

SPIKE_FIELDS = ("segment_index", "sample_index", "unit_index")


def build_sorting(
    segment_index: ArrayLike,
    sample_index: ArrayLike,
    unit_index: ArrayLike,
    *,
    unit_ids: ArrayLike,
    sampling_frequency: float,
    num_segments: int,
) -> NumpySorting:
    """Build a sorting from arrays with an entry for each spike, in any order. Raise ``ValueError`` if they disagree.

    SpikeInterface checks none of this, and gives wrong trains for spikes that are out of order.
    """
    ids = np.array(np.asarray(unit_ids).tolist())
    if ids.size == 0:
        ids = ids.astype(np.int64)
    if ids.ndim != 1 or np.unique(ids).size != ids.size:
        raise ValueError("its unit ids are not distinct")
    if not (math.isfinite(sampling_frequency) and sampling_frequency > 0 and num_segments >= 1):
        raise ValueError("its sampling rate and number of segments must be above 0")
    columns = [np.asarray(column) for column in (segment_index, sample_index, unit_index)]
    spikes = np.zeros(columns[0].size, dtype=minimum_spike_dtype)
    for name, column, end in zip(SPIKE_FIELDS, columns, (num_segments, 2**63, ids.size), strict=True):
        if column.shape != spikes.shape:
            raise ValueError("its spike arrays differ in length")
        if column.size and (column.dtype.kind not in "iu" or column.min() < 0 or int(column.max()) >= end):
            raise ValueError(f"a spike's {name} is out of range or not a whole number")
        spikes[name] = column
    order = np.lexsort([spikes[name] for name in reversed(SPIKE_FIELDS)])
    return NumpySorting(spikes[order], float(sampling_frequency), ids, num_segments=int(num_segments))


def write_spikes_csv(sorting: BaseSorting, path: Path, more_times: Mapping[str, np.ndarray] = {}) -> None:
    """Write a row for each spike, with a last column for each of ``more_times``.

    The byte-order mark tells spreadsheets that the text is UTF-8.
    """
    labels = [spreadsheet_cell(unit_id) for unit_id in sorting.unit_ids.tolist()]
    spikes = sorting.to_spike_vector()
    rate = sorting.sampling_frequency
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["segment_index", "sample_index", "time_s", "unit_index", "unit_id", *more_times])
        for segment, sample, unit, *times in zip(
            *(spikes[name] for name in SPIKE_FIELDS), *more_times.values(), strict=True
        ):
            writer.writerow(
                [segment, sample, f"{sample / rate:.6f}", unit, labels[unit], *(f"{time:.6f}" for time in times)]
            )
