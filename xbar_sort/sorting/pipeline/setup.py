"""The first step of a sort: fit a front end to the recording, read its calibration data and find the templates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.errors import InputError
from xbar_sort.sorting.filters.bank import has_filter
from xbar_sort.sorting.filters.noise_model import NoiseModel
from xbar_sort.sorting.inputs.channel_map import named_channels
from xbar_sort.sorting.inputs.checks import canonical_order, channel_order, check_rate
from xbar_sort.sorting.inputs.notes import calibration_notes, unit_notes
from xbar_sort.sorting.inputs.provenance import LABEL_REACH_MS, sorted_stretch
from xbar_sort.sorting.inputs.settings import MIN_CALIBRATION_S, Settings
from xbar_sort.sorting.inputs.user_templates import TemplatesLike, fit_to_recording
from xbar_sort.sorting.matching.programming import pick_noise_sample
from xbar_sort.sorting.pipeline.compiled_sorter import CompiledSorter, OutputUnits
from xbar_sort.sorting.preprocessing.calibration import (
    DEFAULT_CALIBRATION_S,
    CalibrationData,
    pieces_across,
    read_calibration,
    read_pieces,
)
from xbar_sort.sorting.preprocessing.front_end import FrontEnd, StageMode
from xbar_sort.sorting.rules.registry import RULES
from xbar_sort.sorting.templates.amplitudes import amplitude_priors
from xbar_sort.sorting.templates.background import templates_from_spikes, templates_from_waveforms
from xbar_sort.sorting.templates.given_units import Units, channel_units, units_from_spikes, units_from_templates
from xbar_sort.sorting.templates.motion import Drift, drift_notes
from xbar_sort.sorting.templates.pulse_units import demote_pulses
from xbar_sort.sorting.templates.scale import UNREFERENCED_PROGRAM, fit_gain
from xbar_sort.sorting.templates.software import match_in_software
from xbar_sort.sorting.templates.template_set import first_guess, measure_noise
from xbar_sort.sorting.templates.whole_recording import learn_across, spike_time_shifts
from xbar_sort.spikes.subtraction import without_spikes
from xbar_sort.spikes.trains import Spikes

# A sorting that starts late is still calibrated on so many seconds, for the noise.
_MIN_LATE_S = 2.0
# Fewer spikes may be one late burst, and say nothing of where the sorting starts.
_MIN_LATE_SPIKES = 50


@dataclass(frozen=True)
class SortSetup:
    """What is known of a recording and its units before any filter is compiled.

    It depends on the chip only through the stages of its front end and the size of its filters, so that sweeps and
    searches share one among many chips.

    Attributes
    ----------
    recording, channel_ids
        The channels that are sorted, in the order of the cores, and their ids in the user's order.
    templates : (filters, samples, channels)
        Those of the output units, and then those of the multi-unit background.
    noise_sample
        Some of the calibration data, with as few spikes in it as are known.
    noise, residual
        The noise model, and the calibration data without its spikes. Each is kept only if a later step needs it.
    notes
        Warnings for the user.
    calibration_span
        The samples of the recording between which the calibration data was drawn.
    given_spikes
        The spikes of this recording that came with the templates, if any did.
    learnt
        Whether the units come from this recording alone, with no templates or spikes given.
    drift
        The tissue's motion, if the units were learnt across any. The templates are those at its median position.
    amplitude_priors
        As in `FilterBank`.
    """

    recording: BaseRecording
    channel_ids: np.ndarray
    front_end: FrontEnd
    calibration: CalibrationData
    units: OutputUnits
    templates: np.ndarray
    noise_sample: np.ndarray
    noise: NoiseModel | None
    residual: np.ndarray | None
    notes: tuple[str, ...]
    calibration_span: tuple[int, int]
    given_spikes: Spikes | None = None
    learnt: bool = False
    drift: Drift | None = None
    amplitude_priors: np.ndarray | None = None


def set_up(recording: BaseRecording, templates: TemplatesLike, settings: Settings) -> SortSetup:
    """Check the user's templates against the recording, or learn some, and add those of the background."""
    chip, rule = settings.chip, RULES[settings.rule]
    given = fit_to_recording(templates if rule.takes_templates else None, recording)
    channel_ids, order = given.recording.channel_ids, canonical_order(given.recording.channel_ids)
    recording, labels, notes = _reordered(given.recording, order), given.labels, list(given.notes)
    shapes = None if given.shapes is None else given.shapes.on_channels(order)
    learns = rule.takes_templates and given.unit_ids is None
    length = _seen_length(recording, settings) if learns else _calibration_length(recording, labels, settings)
    front_end, modes = FrontEnd.design(recording, length), settings.stage_modes(shapes.passed_stages if shapes else ())
    known_peak = 0.0
    if shapes is not None and shapes.has_scale:
        known_peak = float((np.ptp(shapes.waveforms, axis=1) * (1 if shapes.in_microvolts else front_end.gains)).max())
    front_end, calibration, labels = _read(
        recording, front_end, modes, settings, None if learns else length, labels, known_peak
    )

    found = drift = priors = None
    if not rule.takes_templates:
        units = channel_units(calibration, channel_ids, order)
        notes += [f"the rule {rule.name} has a unit for each channel, so no template was used"] * (
            templates is not None
        )
    elif shapes is not None:
        units, doubts = units_from_templates(calibration, settings, shapes, recording, front_end)
        notes += doubts
    elif labels is not None and given.unit_ids is not None:
        units, labels = units_from_spikes(calibration, chip, given.unit_ids, labels)
    else:
        found, drift = learn_across(recording, front_end, calibration, settings, length)
        found, doubts = demote_pulses(found, calibration)
        notes += doubts + drift_notes(drift, settings)
        learnt = found.waveforms[: found.num_named]
        shifts = spike_time_shifts(learnt, front_end, calibration, calibration.template_window(chip))
        units = Units(np.arange(len(learnt)), learnt, shifts)
    present = np.asarray(units.waveforms.any(axis=(1, 2)))
    if rule.takes_templates:
        present = has_filter(units.waveforms, chip, calibration.rate)

    waveforms, residual = units.waveforms if present.all() else units.waveforms[present], calibration.traces
    if present.any() and rule.subtracts_spikes:
        if labels is not None:
            found = templates_from_spikes(calibration, chip, waveforms, labels.of_units(present))
        found = found or templates_from_waveforms(calibration, settings, waveforms)
        waveforms, residual, priors = found.waveforms, found.residual, found.amplitude_priors
        if labels is not None:
            priors = amplitude_priors(
                residual, labels.of_units(present), waveforms, calibration.template_window(chip), calibration.rate
            )
    noise = found.noise if found else measure_noise(calibration, chip, residual) if settings.remakes_filters else None
    return SortSetup(
        recording=recording,
        channel_ids=channel_ids,
        front_end=front_end,
        calibration=calibration,
        units=OutputUnits(units.ids, units.shifts, np.flatnonzero(present)),
        templates=waveforms,
        noise_sample=pick_noise_sample(residual),
        noise=noise,
        residual=residual if settings.fine_tune else None,
        notes=(*notes, *calibration_notes(recording.channel_ids, calibration), *unit_notes(units.ids, present, labels)),
        given_spikes=given.spikes,
        learnt=given.unit_ids is None,
        drift=drift,
        amplitude_priors=priors,
        calibration_span=(min(calibration.pieces)[0] if not learns else 0, length),
    )


def set_up_compiled(
    recording: BaseRecording, sorter: CompiledSorter, settings: Settings
) -> tuple[SortSetup, CompiledSorter]:
    """Check a stored program against the recording, and fit its front end and its scale to that recording."""
    check_rate(sorter.rate, recording, "program is", "compile it for this rate")
    recording, channel_ids, notes = named_channels(sorter.channel_ids, recording, "the program")
    order = np.argsort(channel_order(channel_ids, recording, "program", exact=True))
    recording, bank = _reordered(recording, order[sorter.channel_order]), sorter.bank
    length = _calibration_length(recording, None, settings)
    front_end, modes = FrontEnd.design(recording, length), settings.stage_modes()
    if settings.common_reference == "off" and "common_reference" in sorter.stage_names:
        raise InputError("the program was compiled with a common reference; leave common_reference out, or recompile")
    modes |= dict.fromkeys(sorter.stage_names, "on")
    if sorter.has_scale and not sorter.in_microvolts:
        front_end = replace(front_end, gains=np.ones_like(front_end.gains))
    known_peak = float(np.abs(bank.waveforms).max()) if bank is not None and sorter.has_scale else 0.0
    bare = front_end
    front_end, calibration, _ = _read(recording, bare, modes, settings, length, None, known_peak)
    # The filters were made for the signal without these stages, and would do worse behind them.
    if unwanted := [stage.name for stage in front_end.stages if stage.keeps_shapes and modes[stage.name] == "auto"]:
        modes |= dict.fromkeys(unwanted, "off")
        notes += [
            f"the recording calls for the front end's {name} stage, which is left out because the program was compiled "
            "without it; compile it with this recording"
            for name in unwanted
        ]
        front_end, calibration, _ = _read(recording, bare, modes, settings, length, None, known_peak)
    for name in (stage.name for stage in front_end.stages if stage.name not in sorter.stage_names):
        raise InputError(
            f"the recording would pass the front end's {name} stage, but the program was compiled without it; compile "
            f"it with the recording or with {name} on, or sort with {name} off"
        )
    sorter, residual = replace(sorter, channel_ids=channel_ids, stages=front_end.stages), calibration.traces
    if bank is not None and sorter.rule.takes_templates:
        gain, fit, doubts = fit_gain(bank.waveforms[: len(sorter.units.indices)], calibration, sorter.has_scale)
        notes += doubts + [UNREFERENCED_PROGRAM] * fit.needs_reference
        if gain != 1 or not sorter.has_scale:
            # The cells stay as they are: the size of a spike matters only to the digital side.
            bank = replace(bank, waveforms=bank.waveforms * np.float32(gain))
            in_microvolts = recording.get_channel_gains() is not None and (sorter.in_microvolts or not sorter.has_scale)
            sorter = replace(sorter, bank=bank, in_microvolts=in_microvolts, has_scale=True)
        if sorter.rule.subtracts_spikes:
            spikes = match_in_software(calibration, settings, first_guess(calibration, sorter.chip, bank.waveforms))
            residual = without_spikes(residual, spikes, bank.waveforms, calibration.template_window(sorter.chip))
    setup = SortSetup(
        recording=recording,
        channel_ids=channel_ids,
        front_end=front_end,
        calibration=calibration,
        units=sorter.units,
        templates=np.empty(0) if bank is None else bank.waveforms,
        noise_sample=pick_noise_sample(residual),
        noise=measure_noise(calibration, sorter.chip, residual) if settings.remakes_filters else None,
        residual=None,
        calibration_span=(calibration.pieces[0][0], length),
        notes=(*notes, *calibration_notes(recording.channel_ids, calibration)),
    )
    return setup, sorter


def _reordered(recording: BaseRecording, order: np.ndarray) -> BaseRecording:
    if (order == np.arange(len(order))).all():
        return recording
    return recording.select_channels(recording.channel_ids[order])


def _seen_length(recording: BaseRecording, settings: Settings) -> int:
    """The samples that anything may be designed from: all of them, unless ``calibration_s`` keeps to the start."""
    return int(
        min(recording.get_total_samples(), np.rint((settings.calibration_s or np.inf) * recording.sampling_frequency))
    )


def _calibration_length(recording: BaseRecording, labels: Spikes | None, settings: Settings) -> int:
    rate = recording.sampling_frequency
    if labels is None:
        seconds = settings.calibration_s or DEFAULT_CALIBRATION_S
    else:
        labelled_s = max(labels.frames[-1] / rate + LABEL_REACH_MS / 1000, MIN_CALIBRATION_S)
        seconds = min(labelled_s, settings.calibration_s or np.inf)
    return int(min(recording.get_total_samples(), np.rint(seconds * rate)))


def _labelled_start(labels: Spikes, length: int, rate: float) -> int:
    """Where calibration starts: before a late sorting's first spike, the units would pass for background."""
    if labels.frames[0] >= length:
        raise InputError(
            f"the sorting's first spike is at {labels.frames[0] / rate:.3g} s, after the {length / rate:.3g} s of "
            "calibration_s; raise calibration_s, or leave it out"
        )
    if len(labels) < _MIN_LATE_SPIKES:
        return 0
    start = sorted_stretch(labels.frames, length)[0] - LABEL_REACH_MS * rate / 1000
    return max(0, round(min(start, length - _MIN_LATE_S * rate)))


def _read(
    recording: BaseRecording,
    front_end: FrontEnd,
    modes: Mapping[str, StageMode],
    settings: Settings,
    length: int | None,
    labels: Spikes | None,
    known_peak: float,
) -> tuple[FrontEnd, CalibrationData, Spikes | None]:
    """Add the front end's stages, read the calibration data, and shut the channels that proved unusable there.

    The data is the first ``length`` samples, or with None a sample from across all that may be seen.
    """
    seen = _seen_length(recording, settings)
    for _ in range(2):
        front_end = front_end.with_stages(recording, seen, modes)
        if length is None:
            pieces = pieces_across(seen, recording.get_num_channels(), recording.sampling_frequency)
            calibration, placed = read_pieces(recording, front_end, pieces, sum(stop - start for start, stop in pieces))
        else:
            start = 0 if labels is None else _labelled_start(labels, length, recording.sampling_frequency)
            calibration, placed = read_calibration(recording, front_end, length, labels, known_peak, True, start)
        usable = calibration.noise_levels > 0
        if not usable.any():
            raise InputError("the calibration data is flat on every channel; check the file, or raise calibration_s")
        spoils_others = (~usable & (front_end.gains != 0)).any() and any(one.mixes_channels for one in front_end.stages)
        front_end = replace(front_end, gains=front_end.gains * usable)
        if not spoils_others:
            break
    return front_end, calibration, placed
