"""Warnings about what calibration found."""

from collections.abc import Iterator

import numpy as np

from xbar_sort.errors import listed
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.spikes.trains import Spikes

_FEW_SPIKES = 10


def calibration_notes(channel_ids: np.ndarray, calibration: CalibrationData) -> Iterator[str]:
    unusable = channel_ids[calibration.noise_levels == 0]
    if len(unusable):
        yield f"flat, saturated or a trigger in the calibration data, and left out: channel {listed(unusable)}"
    if calibration.artefact_s:
        yield f"{calibration.artefact_s:.3g} s of artefacts were left out of the calibration"


def unit_notes(ids: np.ndarray, present: np.ndarray, labels: Spikes | None) -> Iterator[str]:
    if not len(ids):
        yield "no unit was found in the calibration data; give templates, or raise calibration_s if it is set"
    if not present.all():
        yield f"no waveform to look for, so the train is empty: unit {listed(ids[~present])}"
    if labels is not None:
        few = ids[present & (labels.counts(len(present)) < _FEW_SPIKES)]
        if len(few):
            yield f"the template is noisy, as it rests on fewer than {_FEW_SPIKES} spikes: unit {listed(few)}"
