"""What a sweep's folder stores: which sweep it is, and each finished point."""

from typing import Any

from pydantic import BaseModel, Field

FORMAT_VERSION = 1
UNIT_COUNTS = ("true_positives", "false_positives", "false_negatives")
COSTS = (
    "power_w",
    "leakage_w",
    "energy_j",
    "area_mm2",
    "latency_s",
    "compute_latency_s",
    "write_energy_j",
    "num_cores",
)
DIAGNOSTICS = ("write_pulses", "failed_cells", "input_clipped_fraction", "adc_clipped_fraction", "awake_fraction")


class Manifest(BaseModel):
    """The content of ``sweep.json``. A run may resume the folder only if it has the same ``identity``."""

    format_version: int = FORMAT_VERSION
    identity: dict[str, Any]
    name: str
    description: str
    yield_f1: float
    axes: list[list[str]]
    settings: list[dict[str, bool | int | float | str]]
    seeds: list[int]
    first_card: str
    first_options: dict[str, Any]
    data: str
    data_sha256: str
    duration_s: float
    num_channels: int
    unit_ids: list[int | str]
    notes: list[str]


class Point(BaseModel):
    """One setting on one chip. The lists follow the manifest's ``unit_ids``, and are empty with an ``error``."""

    setting: int
    seed: int
    f1: list[float | None] = Field(default_factory=list)
    counts: list[tuple[int, int, int]] = Field(default_factory=list)
    figures: dict[str, int | float] = Field(default_factory=dict)
    keeps_up: bool | None = None
    warnings: list[str] = Field(default_factory=list)
    error: str | None = None
