"""Recipes: what a simulated recording is made from."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, ValidationError, model_validator

from xbar_sort.config import Config, explain
from xbar_sort.errors import InputError
from xbar_sort.shipped import shipped_files
from xbar_sort.textfiles import check_format_version, read_toml

FORMAT_VERSION = 1


class MEArecSettings(Config):
    """MEArec's parameters of these names, less the unit suffix. The defaults are MEArec's."""

    n_exc: int = Field(7, ge=0, le=1000, description="Excitatory units")
    n_inh: int = Field(3, ge=0, le=1000, description="Inhibitory units")
    min_dist_um: float = Field(25, ge=0, description="Least distance between two units")
    min_amp_uv: float = Field(50, ge=0, description="Least amplitude of a template")
    max_amp_uv: float = Field(300, gt=0, description="Greatest amplitude of a template")
    noise_level_uv: float = Field(10, ge=0, description="Standard deviation of the noise, before filtering")
    noise_mode: Literal["uncorrelated", "distance-correlated"] = Field(
        "uncorrelated", description="Whether near channels share noise"
    )
    noise_color: bool = Field(False, description="Give the noise a peak at 300 Hz")
    bursting: bool = Field(False, description="Lower the amplitude of spikes in a burst")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.n_exc + self.n_inh == 0:
            raise ValueError("n_exc or n_inh must be above 0")
        if self.min_amp_uv >= self.max_amp_uv:
            raise ValueError("min_amp_uv must be below max_amp_uv")
        return self


class SpikeInterfaceSettings(Config):
    """Arguments of ``generate_ground_truth_recording``. The defaults are SpikeInterface's."""

    num_channels: int = Field(ge=2, le=4096, description="Channels, in two columns 20 µm apart")
    num_units: int = Field(ge=1, le=4096, description="Units, each firing at 15 Hz")
    sampling_rate_hz: float = Field(ge=5000, le=100_000, description="Sampling rate")
    noise_level_uv: float = Field(5, ge=0, description="Standard deviation of the white noise")
    max_depth_um: float = Field(50, gt=5, description="Greatest distance of a unit from the probe's plane")


class Recipe(Config):
    """A simulated recording, short of its seed."""

    format_version: Literal[1]
    description: str = ""
    duration_s: float = Field(ge=1, le=3600, description="Length of the recording")
    mearec: MEArecSettings | None = None
    spikeinterface: SpikeInterfaceSettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.mearec is None) == (self.spikeinterface is None):
            raise ValueError("give one table, either [mearec] or [spikeinterface]")
        return self


def load_recipe(name_or_path: str | Path) -> Recipe:
    """A shipped recipe by its name, or the recipe in a TOML file."""
    shipped = shipped_files("datasets")
    path = shipped.get(str(name_or_path), Path(name_or_path))
    if not path.is_file():
        raise InputError(f"there is no recipe {name_or_path}; give a TOML file or one of {', '.join(shipped)}")
    content = read_toml(path)
    check_format_version(content.get("format_version", 1), FORMAT_VERSION, path)
    try:
        return Recipe.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        if first["type"] == "missing":
            key = ".".join(map(str, first["loc"]))
            raise InputError(f"{path}: {key} is missing; add it, or check its spelling") from None
        raise InputError(f"{path}: {explain(error, Recipe)}") from None
