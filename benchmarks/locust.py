"""Sorting the two locust trials from the command line, with no templates and no ground truth."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from cases import LOCUST_FORMAT, locust_path, locust_trial, mean_templates
from peers import condition
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording

from xbar_sort.errors import InputError
from xbar_sort.sorting.api.result import load_result

MIN_SPIKES = 30
REFRACTORY_S = 2e-3
MAX_SHIFT_S = 0.4e-3


def check_locust(data: Path, chip_arguments: list[str]) -> list[dict[str, Any]]:
    """A row for each unit of `MIN_SPIKES` or more, with its short intervals and its nearest units."""
    trials = {
        trial: describe_units(locust_trial(data, trial), _sort(locust_path(data, trial), chip_arguments))
        for trial in (1, 2)
    }
    max_shift = round(MAX_SHIFT_S * LOCUST_FORMAT["sampling_rate"])
    rows = []
    for trial, units in trials.items():
        for unit_id, (figures, waveform) in units.items():
            row = {"trial": trial, "unit": unit_id, **figures}
            neighbours = {other: unit for other, unit in units.items() if other != unit_id}
            for place, others in (("same_trial", neighbours), ("other_trial", trials[3 - trial])):
                scores = {other: similarity(waveform, unit[1], max_shift) for other, unit in others.items()}
                row[f"nearest_in_{place}"] = max(scores, key=scores.__getitem__, default=None)
                row[f"similarity_in_{place}"] = max(scores.values(), default=None)
            rows.append(row)
    return rows


def describe_units(recording: BaseRecording, sorting: BaseSorting) -> dict[str, tuple[dict[str, float], np.ndarray]]:
    """Each large unit's figures, and its mean waveform taken from the traces rather than from the sorter."""
    rate = recording.sampling_frequency
    traces = NumpyRecording(condition(recording, band_pass=True, whiten=False), rate)
    units = {}
    for unit_id in sorting.unit_ids:
        train = sorting.get_unit_spike_train(unit_id)
        if train.size >= MIN_SPIKES:
            short = float(100 * np.mean(np.diff(train) < REFRACTORY_S * rate))
            waveform = mean_templates(traces, sorting.select_units([unit_id])).templates_array[0]
            units[str(unit_id)] = {"spikes": train.size, "intervals_under_2ms_percent": short}, waveform
    return units


def similarity(first: np.ndarray, second: np.ndarray, max_shift: int) -> float:
    """2 a·b / (|a|² + |b|²) at the best shift: 1 for equal waveforms, and less if shape or size differs."""
    padded = np.pad(second, ((max_shift, max_shift), (0, 0)))
    overlap = max(np.sum(first * padded[shift : shift + len(first)]) for shift in range(2 * max_shift + 1))
    return float(2 * overlap / (np.sum(first**2) + np.sum(second**2)))


def _sort(path: Path, chip_arguments: list[str]) -> BaseSorting:
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in LOCUST_FORMAT.items()]
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "result"
        command = [sys.executable, "-m", "xbar_sort.cli", "sort", str(path), *flags, *chip_arguments]
        if subprocess.run([*command, "--out", str(out)], stdout=subprocess.DEVNULL).returncode:
            raise InputError(f"xbar-sort sort failed on {path}; see its message above")
        return load_result(out).sorting
