"""The arguments of a sort, and the limits on its input, checked before any work."""

from typing import Any, Literal, Self

import torch
from pydantic import Field, ValidationError, model_validator
from spikeinterface.core import BaseRecording

from xbar_sort.config import Config, explain
from xbar_sort.errors import InputError
from xbar_sort.io.limits import MAX_UNITS as MAX_UNITS
from xbar_sort.io.limits import check_num_channels

RATE_RANGE_HZ = (2_000, 100_000)
MIN_CALIBRATION_S = 0.05


class Settings(Config):
    """See ``sort``."""

    rule: Literal["pursuit", "paper"]
    seed: int = Field(ge=0, lt=2**63)
    calibration_s: float | None = Field(None, ge=MIN_CALIBRATION_S)
    band_pass: Literal["auto", "on", "off"] = "auto"
    fine_tune: bool = False
    track_drift_s: float | None = Field(None, ge=1)
    compare_ideal: bool = False
    inspect: bool = False
    chunk_s: float = Field(1.0, gt=0)

    @model_validator(mode="after")
    def _check_fine_tuning(self) -> Self:
        if self.fine_tune and self.rule == "paper":
            raise ValueError("the paper's rule stores its templates untrained; drop fine_tune or use the pursuit rule")
        if self.fine_tune and self.track_drift_s is not None:
            raise ValueError("drift tracking replaces the trained filters at once; drop fine_tune or track_drift_s")
        return self

    def with_seed(self, seed: int) -> "Settings":
        return checked_settings(**{**self.model_dump(), "seed": seed})


def checked_settings(**arguments: Any) -> Settings:
    try:
        return Settings(**arguments)
    except ValidationError as error:
        raise InputError(explain(error, Settings)) from None


def choose_device(name: str | torch.device) -> torch.device:
    """The device that ``name`` asks for, if this machine has it."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"unknown device {name!r}; choose auto, cpu, cuda or cuda:N")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"there is no device {name}: torch sees {torch.cuda.device_count()} CUDA devices; choose cpu, "
            "or install a CUDA build of torch"
        )
    return device


def check_recording(recording: BaseRecording) -> None:
    if not isinstance(recording, BaseRecording):
        raise InputError(
            f"recording must be a SpikeInterface recording, not a {type(recording).__name__}; "
            "load it with SpikeInterface, or wrap an array in NumpyRecording"
        )
    rate = recording.sampling_frequency
    check_limits(rate, recording.get_num_channels())
    if recording.get_total_samples() < MIN_CALIBRATION_S * rate:
        raise InputError(
            f"{recording.get_total_samples()} samples are too few to calibrate on; give at least {MIN_CALIBRATION_S} s"
        )


def check_limits(rate: float, num_channels: int) -> None:
    lowest, highest = RATE_RANGE_HZ
    if not lowest <= rate <= highest:
        raise InputError(
            f"a sampling rate of {rate:g} Hz is outside {lowest} to {highest} Hz; give the spike band, in Hz"
        )
    check_num_channels(num_channels)
