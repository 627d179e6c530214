"""Finding the spikes of the calibration data in software: by matching pursuit, on a chip with no errors."""

from dataclasses import replace

import numpy as np

from xbar_sort.chip import Chip
from xbar_sort.sorting.filters.matched import whitened_filters
from xbar_sort.sorting.inputs.settings import Settings
from xbar_sort.sorting.matching.matcher import Matcher
from xbar_sort.sorting.matching.programming import pick_noise_sample, program_chip
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.sorting.rules.pursuit.rule import PursuitRule, pursuit_bank
from xbar_sort.sorting.templates.template_set import TemplateSet
from xbar_sort.spikes.trains import Spikes

# On a wide probe, filters of this many channels find a template's spikes as well as larger ones, and sooner.
SEARCH_CHANNELS = 16


def software_chip(chip: Chip, max_channels: int | None = None) -> Chip:
    """Return a chip with no non-idealities, whose filters are as long as those of ``chip`` and no wider."""
    width = min(chip.mapping.max_channels, max_channels or chip.mapping.max_channels)
    mapping = {"window_ms": chip.mapping.window_ms, "max_channels": width}
    return Chip.model_validate({"mapping": mapping, "core": {"rows": 1024, "columns": 256}})


def software_matcher(
    calibration: CalibrationData, settings: Settings, templates: TemplateSet, filters: np.ndarray
) -> Matcher:
    """Program and calibrate a chip with no non-idealities, to run matching pursuit with these ``filters``."""
    bank = pursuit_bank(templates.waveforms, filters, calibration, software_chip(settings.chip))
    bank = replace(bank, amplitude_priors=templates.amplitude_priors).to(settings.device)
    return program_chip(PursuitRule(), bank, calibration, pick_noise_sample(templates.residual), settings.seed)


def match_in_software(
    calibration: CalibrationData, settings: Settings, templates: TemplateSet, max_channels: int | None = None
) -> Spikes:
    """Find the templates' spikes in the calibration data, with filters of at most so many channels."""
    chip = software_chip(settings.chip, max_channels)
    filters = whitened_filters(templates.waveforms, templates.noise, calibration, chip)
    return software_matcher(calibration, settings, templates, filters).match(calibration.traces)
