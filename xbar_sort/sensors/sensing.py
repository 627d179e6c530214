"""``sense``: from a recording and a sensor's card to events, accuracy and power."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.recordings.formats import RecordingLike, as_recording
from xbar_sort.sensors.classifying import run_sorter
from xbar_sort.sensors.detecting import run_baseline, run_detector
from xbar_sort.sensors.jobs import SensorJob
from xbar_sort.sensors.results import SenseResult
from xbar_sort.sorting.inputs.notes import calibration_notes
from xbar_sort.sorting.inputs.user_templates import TemplatesLike
from xbar_sort.switching.descriptions import SORTERS, SensorLike, load_sensor

# Truth that ends so many of its mean intervals before the run does is likely to cover only a part.
_LAST_GAP_INTERVALS = 50


def sense(
    kind: str,
    recording: RecordingLike,
    card: SensorLike = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    templates: TemplatesLike = None,
    truth: TemplatesLike = None,
    devices: int = 1,
    seed: int = 0,
    duration_s: float | None = None,
    calibration_s: float | None = None,
    band_pass: Literal["auto", "on", "off"] = "auto",
) -> SenseResult:
    """Run a recording through spike detectors or sorters that are made of single memristors.

    Parameters
    ----------
    kind : str
        The detectors "integrating", "array" and "volatile"; the sorters "single-cell" and "texel" (template-matching
        pixel circuits); or "baseline", the software detector of Gupta et al.
    recording : BaseRecording or path
        A SpikeInterface recording, raw or filtered. Its segments are played one after another.
    card : str, path or None
        The name or path of a sensor card (a hardware configuration), or a loaded one. By default, the kind's own.
    overrides : dict or None
        Changes to the card by dotted key, such as ``{"drive.gain": 0.02}``.
    templates : Templates, BaseSorting, path or None
        For a sorter, the units to look for, as for `sort`. With None they are learnt.
    truth : BaseSorting, path or None
        A sorting of the whole recording, which is used only for scoring. Without it, a detector is scored against
        the baseline, and a sorter against the given spikes that follow the calibration data.
    devices : int
        The number of simulated copies of the sensor, each with its own cells.
    seed : int
        Selects the cells' variation and their noise.
    duration_s : float or None
        Use only this much of the recording's start.
    calibration_s : float or None
        How much of the start sets the gains and trains a sorter. By default the first half, up to 30 s.
    band_pass : {"auto", "on", "off"}
        As for `sort`.

    Returns
    -------
    SenseResult
        The events, with each copy's accuracy and modelled power.

    Raises
    ------
    InputError
        If an argument is out of range, or the templates or the truth do not fit the recording.

    Examples
    --------
    >>> import xbar_sort as xs
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, truth = generate_ground_truth_recording([4.0], num_channels=4, num_units=3, seed=1)
    >>> result = xs.sense("volatile", recording, truth=truth, devices=2)
    >>> result.reference, len(result.scores), result.figures["power_w"] > 0
    ('ground truth', 2, True)
    """
    described = load_sensor(kind, card, overrides)
    if templates is not None and kind not in SORTERS:
        raise InputError(f"{kind} detects spikes and takes no templates; to score it, give the sorting as the truth")
    if kind == "baseline" and devices != 1:
        raise InputError("the baseline is software and has no devices; leave devices out")
    options = {"duration_s": duration_s, "calibration_s": calibration_s, "band_pass": band_pass}
    source = as_recording(recording)
    job = SensorJob.checked(kind, described, source, truth, devices=devices, seed=seed, **options)
    result = (
        run_sorter(job, templates)
        if kind in SORTERS
        else run_baseline(job)
        if kind == "baseline"
        else run_detector(job)
    )
    notes = [*calibration_notes(source.channel_ids, result.signal.calibration), *result.warnings]
    if job.truth is not None:
        frames, signal = job.truth.spikes.frames, result.signal
        last = frames.max(initial=0)
        if signal.num_samples - last > max(_LAST_GAP_INTERVALS * last / max(len(frames), 1), 0.1 * signal.num_samples):
            notes.append(
                f"the truth ends at {last / signal.rate:.3g} s of {signal.duration_s:.3g} s, so later detections "
                "count as false; give the truth of the whole recording, or set duration_s"
            )
        first = frames.min(initial=last)
        if first > max(_LAST_GAP_INTERVALS * (last - first) / max(len(frames), 1), signal.calibration.num_continuous):
            notes.append(
                f"the truth starts at {first / signal.rate:.3g} s, so earlier detections count as false; "
                "give the truth of the whole recording, or cut the recording to the part that it covers"
            )
    for note in notes:
        warnings.warn(note, XbarWarning, stacklevel=2)
    return replace(result, warnings=notes)
