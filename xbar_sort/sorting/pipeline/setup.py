"""Everything before a chip is programmed: the front end, the units' waveforms, and their compiled filters."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from spikeinterface.core import BaseRecording

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import load_chip
from xbar_sort.errors import InputError
from xbar_sort.sorting.diagnostics.agreement import ReferenceSorting
from xbar_sort.sorting.filters.bank import FilterBank, has_filter, needed_weights, paper_bank, pursuit_bank
from xbar_sort.sorting.filters.noise_model import NoiseModel
from xbar_sort.sorting.inputs.channel_map import named_channels
from xbar_sort.sorting.inputs.checks import canonical_order, channel_order, check_rate
from xbar_sort.sorting.inputs.notes import calibration_notes, unit_notes
from xbar_sort.sorting.inputs.provenance import LABEL_REACH_MS
from xbar_sort.sorting.inputs.settings import MIN_CALIBRATION_S, Settings
from xbar_sort.sorting.inputs.user_templates import TemplatesLike, fit_to_recording
from xbar_sort.sorting.matching.matcher import Matcher
from xbar_sort.sorting.matching.programming import calibrate, pick_noise_sample
from xbar_sort.sorting.pipeline.compiled_sorter import NoiseSample, SortProgram
from xbar_sort.sorting.preprocessing.calibration import DEFAULT_CALIBRATION_S, CalibrationData, read_calibration
from xbar_sort.sorting.preprocessing.front_end import FrontEnd
from xbar_sort.sorting.templates.background import templates_from_spikes, templates_from_waveforms
from xbar_sort.sorting.templates.bench import Bench
from xbar_sort.sorting.templates.given_units import Units, units_from_spikes, units_from_templates
from xbar_sort.sorting.templates.learning import learn_templates
from xbar_sort.sorting.templates.scale import fit_gain
from xbar_sort.sorting.templates.template_set import TemplateSet, measure_noise, residual_of
from xbar_sort.sorting.training.fine_tuning import fine_tune
from xbar_sort.spikes.trains import Spikes


@dataclass(frozen=True)
class Survey:
    """What is known of a recording and its units before any filter is compiled.

    It depends on the chip only through the ``window_ms``, ``max_channels`` and ``kept_energy`` of its mapping,
    and has a ``library`` only for the pursuit rule or learnt units. ``recording`` has the channels
    ``channel_ids[order]``, ``present`` masks the units that have a waveform, and ``noise_sample`` is typical noise.
    """

    recording: BaseRecording
    channel_ids: np.ndarray
    order: np.ndarray
    front_end: FrontEnd
    calibration: CalibrationData
    units: Units
    present: np.ndarray
    library: TemplateSet | None
    noise_sample: np.ndarray
    notes: tuple[str, ...]
    own_sorting: ReferenceSorting | None


@dataclass(frozen=True)
class Prepared:
    """A program, and the data that each instance of its chip is calibrated on.

    ``recording`` has its channels in the program's order, and ``noise_sample`` is some of its typical noise.
    ``noise`` is there if filters may be made again: to track drift, or for the ideal chip.
    """

    program: SortProgram
    recording: BaseRecording
    front_end: FrontEnd
    calibration: CalibrationData
    noise_sample: np.ndarray
    notes: tuple[str, ...]
    noise: NoiseModel | None
    own_sorting: ReferenceSorting | None = None

    def matcher(self, seed: int, device: torch.device) -> Matcher | None:
        """The chip that ``seed`` names, programmed and calibrated; None if there is no unit to look for."""
        bank = self.program._bank
        return None if bank is None else calibrate(bank.to(device), self.calibration, self.noise_sample, seed)

    def on_ideal_chip(self, device: torch.device) -> "Prepared":
        """The same units, with filters of the same length, untrained, on the ideal card."""
        program, calibration, bank = self.program, self.calibration, self.program._bank
        chip = load_chip("ideal", {"mapping.window_ms": program.chip.mapping.window_ms})
        if bank is not None and bank.rule == "paper":
            bank = paper_bank(bank.waveforms, calibration.noise_levels, chip, calibration.rate)
        elif bank is not None:
            assert self.noise is not None
            filters = Bench(calibration, chip, 0, device).whitened_filters(bank.waveforms, self.noise)
            bank = pursuit_bank(bank.waveforms, filters, calibration.noise_levels, chip, calibration.rate)
        return replace(self, program=replace(program, chip=chip, _bank=bank))


def prepare(
    recording: BaseRecording, templates: TemplatesLike, chip: Chip, settings: Settings, device: torch.device
) -> Prepared:
    """Check the templates against the recording, and compile a program for them."""
    return prepare_surveyed(survey(recording, templates, chip, settings, device), chip, settings, device)


def survey(
    recording: BaseRecording, templates: TemplatesLike, chip: Chip, settings: Settings, device: torch.device
) -> Survey:
    """Check the templates against the recording, read its calibration part, and find the units' waveforms."""
    given = fit_to_recording(templates, recording)
    channel_ids, order = given.recording.channel_ids, canonical_order(given.recording.channel_ids)
    recording, labels = _reordered(given.recording, order), given.labels
    shapes = None if given.shapes is None else given.shapes.on_channels(order)
    front_end = _design_front_end(recording, labels, settings, shapes is not None and shapes.band_passed)
    known_peak = 0.0
    if shapes is not None and shapes.has_scale:
        known_peak = float((np.ptp(shapes.waveforms, axis=1) * (1 if shapes.in_microvolts else front_end.gains)).max())
    front_end, calibration, labels = _read(recording, front_end, labels, settings, known_peak)
    bench = Bench(calibration, chip, settings.seed, device)

    library, doubts, own = None, list[str](), None
    if shapes is not None:
        units, doubts = units_from_templates(bench, shapes, recording, front_end)
    elif labels is not None and given.unit_ids is not None:
        units, labels = units_from_spikes(bench, given.unit_ids, labels)
    else:
        library = learn_templates(bench)
        count = library.num_named
        units = Units(np.arange(count), library.waveforms[:count], np.zeros(count, np.int64))
    present = has_filter(units.waveforms, chip, calibration.rate)

    residual = calibration.traces
    if present.any() and settings.rule == "pursuit":
        waveforms = units.waveforms if present.all() else units.waveforms[present]
        if labels is not None:
            library = templates_from_spikes(bench, waveforms, labels.of_units(present))
        library = library or templates_from_waveforms(bench, waveforms)
        residual = library.residual
    if given.spikes is not None:
        own = ReferenceSorting(units.ids, given.spikes, same_units=True)
    notes = (
        *given.notes,
        *doubts,
        *calibration_notes(recording.channel_ids, calibration),
        *unit_notes(units.ids, present, labels),
    )
    noise_sample = pick_noise_sample(residual)
    return Survey(
        recording, channel_ids, order, front_end, calibration, units, present, library, noise_sample, notes, own
    )


def prepare_surveyed(found: Survey, chip: Chip, settings: Settings, device: torch.device) -> Prepared:
    """Compile a program for one chip. ``settings.rule`` must be that of the survey."""
    calibration, units, present, library = found.calibration, found.units, found.present, found.library
    bench, bank = Bench(calibration, chip, settings.seed, device), None
    if present.any() and settings.rule == "paper":
        bank = paper_bank(units.waveforms[present], calibration.noise_levels, chip, calibration.rate)
    elif present.any() and library is not None:
        bank = _pursuit_bank(bench, library, settings.fine_tune)
    program = SortProgram(
        chip=chip,
        rule=settings.rule,
        sampling_frequency=calibration.rate,
        channel_ids=found.channel_ids,
        unit_ids=units.ids,
        band_passed=found.front_end.sections is not None,
        _in_microvolts=found.recording.get_channel_gains() is not None,
        _order=found.order,
        _bank=bank,
        _reported=np.flatnonzero(present),
        _shifts=units.shifts,
        _noise=NoiseSample.of(found.noise_sample, calibration.noise_levels),
    )
    noise = None
    if settings.track_drift_s is not None or settings.compare_ideal or settings.inspect:
        noise = library.noise if library else measure_noise(bench, calibration.traces)
    return Prepared(
        program,
        found.recording,
        found.front_end,
        calibration,
        found.noise_sample,
        found.notes,
        noise,
        found.own_sorting,
    )


def prepare_program(
    recording: BaseRecording, program: SortProgram, settings: Settings, device: torch.device
) -> Prepared:
    """Check a stored program against the recording, and measure the recording's noise for it."""
    check_rate(program.sampling_frequency, recording, "program is", "compile it for this rate")
    recording, channel_ids, notes = named_channels(program.channel_ids, recording, "the program")
    program = replace(program, channel_ids=channel_ids)
    order = np.argsort(channel_order(program.channel_ids, recording, "program", exact=True))
    recording = _reordered(recording, order[program._order])
    band_pass = "on" if program.band_passed else settings.band_pass
    front_end = _design_front_end(recording, None, settings.model_copy(update={"band_pass": band_pass}))
    if front_end.sections is not None and not program.band_passed:
        raise InputError(
            "the recording would be band-passed, but the program was compiled without that filter; compile it "
            "with the recording or with band_pass on, or sort with band_pass off"
        )
    bank, has_scale = program._bank, program._has_scale
    if has_scale and not program._in_microvolts:
        front_end = replace(front_end, gains=np.ones_like(front_end.gains))
    known_peak = float(np.abs(bank.waveforms).max()) if bank is not None and has_scale else 0.0
    front_end, calibration, _ = _read(recording, front_end, None, settings, known_peak)
    bench, residual = Bench(calibration, program.chip, settings.seed, device), calibration.traces
    if bank is not None:
        gain, doubts = fit_gain(bank.waveforms[: len(program._reported)], calibration, has_scale)
        notes += doubts
        if not has_scale:
            # The cells stay as they are: the size of a spike matters only to the digital side.
            bank = replace(bank, waveforms=bank.waveforms * np.float32(gain))
            has_gains = recording.get_channel_gains() is not None
            program = replace(program, _bank=bank, _in_microvolts=has_gains, _has_scale=True)
        if program.rule == "pursuit":
            residual = residual_of(bench, bank.waveforms)
    notes += calibration_notes(recording.channel_ids, calibration)
    noise = (
        measure_noise(bench, residual)
        if settings.track_drift_s is not None or settings.compare_ideal or settings.inspect
        else None
    )
    return Prepared(program, recording, front_end, calibration, pick_noise_sample(residual), tuple(notes), noise)


def _reordered(recording: BaseRecording, order: np.ndarray) -> BaseRecording:
    if (order == np.arange(len(order))).all():
        return recording
    return recording.select_channels(recording.channel_ids[order])


def _calibration_length(recording: BaseRecording, labels: Spikes | None, settings: Settings) -> int:
    rate = recording.sampling_frequency
    if labels is None:
        seconds = settings.calibration_s or DEFAULT_CALIBRATION_S
    else:
        labelled_s = max(labels.frames[-1] / rate + LABEL_REACH_MS / 1000, MIN_CALIBRATION_S)
        seconds = min(labelled_s, settings.calibration_s or np.inf)
    return int(min(recording.get_total_samples(), np.rint(seconds * rate)))


def _design_front_end(
    recording: BaseRecording, labels: Spikes | None, settings: Settings, filtered_templates: bool = False
) -> FrontEnd:
    """Templates that came through the band-pass fit only traces that go through it too."""
    band_pass = "on" if filtered_templates and settings.band_pass == "auto" else settings.band_pass
    return FrontEnd.design(recording, _calibration_length(recording, labels, settings), band_pass)


def _read(
    recording: BaseRecording,
    front_end: FrontEnd,
    labels: Spikes | None,
    settings: Settings,
    known_peak: float,
) -> tuple[FrontEnd, CalibrationData, Spikes | None]:
    """The calibration part, and the front end with the channels shut that proved unusable there."""
    length = _calibration_length(recording, labels, settings)
    calibration, labels = read_calibration(recording, front_end, length, labels, known_peak, skip_flat=True)
    if not calibration.noise_levels.any():
        raise InputError("the calibration part is flat on every channel; check the file, or raise calibration_s")
    return replace(front_end, gains=front_end.gains * (calibration.noise_levels > 0)), calibration, labels


def _pursuit_bank(bench: Bench, library: TemplateSet, train: bool) -> FilterBank:
    filters = bench.whitened_filters(library.waveforms, library.noise)
    trained = fine_tune(bench, library, filters, needed_weights(filters)) if train else None
    calibration = bench.calibration
    return pursuit_bank(library.waveforms, filters, calibration.noise_levels, bench.chip, calibration.rate, trained)
