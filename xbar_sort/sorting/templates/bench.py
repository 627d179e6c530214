"""Calibration data together with the chip that is to be set up on it."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from xbar_sort.chip import Chip
from xbar_sort.sorting.filters.bank import pursuit_bank, whitened_filters
from xbar_sort.sorting.filters.noise_model import NoiseModel
from xbar_sort.sorting.matching.programming import Matcher, calibrate, pick_noise_sample
from xbar_sort.sorting.preprocessing.calibration import CalibrationData
from xbar_sort.spikes.windows import Window


@dataclass(frozen=True)
class Bench:
    calibration: CalibrationData
    chip: Chip
    seed: int
    device: torch.device

    @property
    def filter_window(self) -> Window:
        return Window.of_filters(self.chip, self.calibration.rate)

    @property
    def window(self) -> Window:
        """That of every waveform."""
        return Window.of_waveforms(self.chip, self.calibration.rate)

    def in_software(self) -> "Bench":
        """The same with no hardware effects, for finding calibration spikes off the chip."""
        mapping = self.chip.mapping.model_dump(include={"window_ms", "max_channels"})
        return replace(self, chip=Chip.model_validate({"mapping": mapping, "core": {"rows": 1024, "columns": 256}}))

    def with_channels(self, most: int) -> "Bench":
        """The same with no more than so many channels in a filter."""
        mapping = self.chip.mapping.model_copy(update={"max_channels": min(most, self.chip.mapping.max_channels)})
        return replace(self, chip=self.chip.model_copy(update={"mapping": mapping}))

    def whitened_filters(self, waveforms: np.ndarray, noise: NoiseModel) -> np.ndarray:
        return whitened_filters(waveforms, noise, self.calibration.distances, self.chip, self.calibration.rate)

    def pursuit(self, waveforms: np.ndarray, filters: np.ndarray, residual: np.ndarray) -> Matcher:
        """Compile, program and calibrate the pursuit rule."""
        bank = pursuit_bank(waveforms, filters, self.calibration.noise_levels, self.chip, self.calibration.rate)
        return calibrate(bank.to(self.device), self.calibration, pick_noise_sample(residual), self.seed)
