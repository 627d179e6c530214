"""``compile_templates``: from templates and a chip to a program."""

import warnings
from typing import Literal

import numpy as np
from spikeinterface.core import BaseRecording, Templates

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import ChipLike, load_chip
from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.sortings.sorter_output import SorterOutput
from xbar_sort.sorting.filters.bank import Rule, has_filter, paper_bank, pursuit_bank, under_filters, whitened_filters
from xbar_sort.sorting.filters.noise_model import NoiseModel
from xbar_sort.sorting.inputs.checks import canonical_order
from xbar_sort.sorting.inputs.notes import unit_notes
from xbar_sort.sorting.inputs.settings import Settings, check_limits, check_recording, checked_settings, choose_device
from xbar_sort.sorting.inputs.user_templates import TemplatesLike, input_templates, load_templates
from xbar_sort.sorting.pipeline.compiled_sorter import SortProgram
from xbar_sort.sorting.pipeline.setup import prepare
from xbar_sort.sorting.preprocessing.front_end import band_pass_sections, pass_templates
from xbar_sort.sorting.templates.given_units import centred_units
from xbar_sort.spikes.windows import Window
from xbar_sort.threads import reproducible_threads


def compile_templates(
    templates: TemplatesLike,
    chip: ChipLike = "default",
    rule: Rule = "pursuit",
    *,
    recording: BaseRecording | None = None,
    calibration_s: float | None = None,
    band_pass: Literal["auto", "on", "off"] = "auto",
    fine_tune: bool = False,
    seed: int = 0,
    device: str = "auto",
) -> SortProgram:
    """Make filters from templates, and place them on a chip's cores.

    With a ``recording`` this is the first half of ``sort``, whose arguments these are: the filters whiten its
    noise, and its other spikes get background columns. Without one, ``templates`` must hold waveforms, the
    noise is taken as white, and the front end filters only if ``band_pass`` is "on" or they came through it.

    Raises
    ------
    InputError
        If the templates are unusable, or the filters do not fit ``mapping.max_cores``.
    """
    chip = load_chip(chip)
    settings = checked_settings(
        rule=rule, seed=seed, calibration_s=calibration_s, band_pass=band_pass, fine_tune=fine_tune
    )
    with reproducible_threads(choose_device(device)):
        if recording is None:
            program, notes = _without_recording(templates, chip, settings)
        else:
            check_recording(recording)
            prepared = prepare(recording, templates, chip, settings, choose_device(device))
            program, notes = prepared.program, prepared.notes
    for note in notes:
        warnings.warn(note, XbarWarning, stacklevel=2)
    return program


def _without_recording(templates: TemplatesLike, chip: Chip, settings: Settings) -> tuple[SortProgram, tuple[str, ...]]:
    templates, has_scale, caveats = load_templates(templates), True, tuple[str, ...]()
    if isinstance(templates, SorterOutput) and templates.use != "spikes":
        has_scale, caveats, templates = templates.has_scale, templates.caveats, templates.templates
    if not isinstance(templates, Templates) or settings.fine_tune or settings.calibration_s:
        raise InputError(
            "a sorting, learnt templates, fine-tuning and calibration all need data; give the recording too"
        )
    rate, num_channels = templates.sampling_frequency, templates.num_channels
    check_limits(rate, num_channels)
    order = canonical_order(templates.channel_ids)
    shapes = input_templates(templates, has_scale).on_channels(order)
    band_passed = settings.band_pass == "on" or (shapes.band_passed and settings.band_pass == "auto")
    sections = band_pass_sections(rate) if band_passed and not shapes.band_passed else None
    window, levels = Window.of_waveforms(chip, rate), np.ones(num_channels)
    units = centred_units(shapes, pass_templates(shapes.without_offsets(), sections, window.length), levels, window)
    present = has_filter(units.waveforms, chip, rate)
    if not present.any():
        raise InputError("every template is flat; give others")
    waveforms = units.waveforms[present]
    if settings.rule == "paper":
        bank = paper_bank(waveforms, levels, chip, rate)
    else:
        noise = NoiseModel.white(1.0, num_channels, Window.of_filters(chip, rate).length)
        filters = whitened_filters(waveforms, noise, np.zeros((num_channels,) * 2), chip, rate)
        # Where a template is zero, so is its filter, but for the transforms' rounding.
        bank = pursuit_bank(waveforms, filters * (under_filters(waveforms, chip, rate) != 0), levels, chip, rate)
    program = SortProgram(
        chip=chip,
        rule=settings.rule,
        sampling_frequency=rate,
        channel_ids=templates.channel_ids,
        unit_ids=units.ids,
        band_passed=band_passed,
        _in_microvolts=bool(templates.is_in_uV),
        _order=order,
        _bank=bank,
        _reported=np.flatnonzero(present),
        _shifts=units.shifts,
        _has_scale=has_scale,
    )
    return program, (*caveats, *unit_notes(units.ids, present, None))
