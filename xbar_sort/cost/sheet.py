"""A chip's modelled cost, as it is reported and stored."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from xbar_sort.errors import InputError

# The planning figure of the implant literature, for about 1 °C of warming. It is not a safety assessment.
TISSUE_LIMIT_W_PER_CM2 = 0.04

_PREFIXES = {-5: "f", -4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


@dataclass(frozen=True)
class Part:
    """One line of the breakdown."""

    energy_j: float
    power_w: float
    area_mm2: float


@dataclass(frozen=True)
class Cost:
    """Modelled figures for the whole chip, from the digitised samples to the labels.

    Attributes
    ----------
    latency_s
        From a spike's peak to its label, at worst: the sum of ``delays_s``.
    compute_latency_s
        From a sample to the scores that it completes, with every filter awake.
    energy_j, power_w, area_mm2
        The sums of ``breakdown``. They hold leakage, and the recording's share of programming.
    low_power_w, high_power_w, low_leakage_w, high_leakage_w
        ``power_w`` and ``leakage_w`` with the low and with the high circuit figures.
    write_energy_j
        Programming every cell once.
    max_rate_hz, limit
        The highest sampling rate that the chip could follow, and what sets it.
    notes
        What the figures leave out on this chip. With any, they are a lower bound.
    """

    latency_s: float
    compute_latency_s: float
    energy_j: float
    power_w: float
    leakage_w: float
    area_mm2: float
    num_cores: int
    breakdown: dict[str, Part]
    delays_s: dict[str, float]
    figures: str
    low_power_w: float
    high_power_w: float
    low_leakage_w: float
    high_leakage_w: float
    write_energy_j: float
    duration_s: float
    rate_hz: float
    num_channels: int
    num_spikes: int
    max_rate_hz: float
    limit: str
    output_bits_per_s: float
    raw_bits_per_s: float
    notes: tuple[str, ...]

    @property
    def keeps_up(self) -> bool:
        return self.max_rate_hz >= self.rate_hz

    @property
    def throughput_samples_per_s(self) -> float:
        """The most that the chip could take, over all channels."""
        return self.max_rate_hz * self.num_channels

    @property
    def dynamic_power_w(self) -> float:
        """Everything but leakage."""
        return self.power_w - self.leakage_w

    @property
    def power_per_channel_w(self) -> float:
        return self.power_w / self.num_channels

    @property
    def energy_per_channel_j(self) -> float:
        return self.energy_j / self.num_channels

    @property
    def area_per_channel_mm2(self) -> float:
        return self.area_mm2 / self.num_channels

    @property
    def energy_per_spike_j(self) -> float | None:
        """All of the chip's energy over the spikes that it sent out, or None if there were none."""
        return self.energy_j / self.num_spikes if self.num_spikes else None

    @property
    def power_density_w_per_cm2(self) -> float:
        """Over one face of the circuits, with no pads or package to spread the heat."""
        return self.power_w / (self.area_mm2 / 100)

    @property
    def within_tissue_limit(self) -> bool:
        return self.power_density_w_per_cm2 <= TISSUE_LIMIT_W_PER_CM2

    def to_dict(self) -> dict[str, Any]:
        """The fields, as JSON holds them."""
        return asdict(self) | {"notes": list(self.notes)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Keys that a later release adds are passed over."""
        try:
            values = {field.name: stored[field.name] for field in fields(cls)}
            values["breakdown"] = {
                name: Part(*(part[field.name] for field in fields(Part))) for name, part in values["breakdown"].items()
            }
            values["notes"] = tuple(values["notes"])
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"the stored cost is damaged ({error!r}); sort the recording again") from None
        return cls(**values)

    def summary(self, parts: bool = True) -> str:
        """Lines for a terminal, with the breakdown if ``parts``."""
        per_spike = "" if self.energy_per_spike_j is None else f", {with_prefix(self.energy_per_spike_j, 'J')} a spike"
        pace = "keeps up" if self.keeps_up else "DOES NOT keep up"
        rows = {
            "power": f"{with_prefix(self.power_w, 'W')}, {with_prefix(self.power_per_channel_w, 'W')} a channel; "
            f"leakage is {with_prefix(self.leakage_w, 'W')} of it",
            "range": f"{with_prefix(self.low_power_w, 'W')} to {with_prefix(self.high_power_w, 'W')} "
            "with the low and the high figures",
            "energy": f"{with_prefix(self.energy_j, 'J')} in {self.duration_s:.4g} s{per_spike}",
            "area": f"{self.area_mm2:.3g} mm², {self.area_per_channel_mm2:.3g} mm² a channel; "
            f"{self.num_cores} core{'s' * (self.num_cores != 1)}",
            "latency": f"{with_prefix(self.latency_s, 's')} from peak to label; "
            f"{with_prefix(self.compute_latency_s, 's')} from sample to scores",
            "rate": f"{pace} with {with_prefix(self.rate_hz, 'Hz')}; at most {with_prefix(self.max_rate_hz, 'Hz')}, "
            f"limited by {self.limit}",
            "heat": f"{self.power_density_w_per_cm2 * 1e3:.3g} mW/cm², "
            f"{'within' if self.within_tissue_limit else 'OVER'} the usual "
            f"{TISSUE_LIMIT_W_PER_CM2 * 1e3:g} mW/cm² for tissue",
            "output": f"{with_prefix(self.output_bits_per_s, 'bit/s')}, "
            f"from {with_prefix(self.raw_bits_per_s, 'bit/s')} raw",
        }
        lines = [f"Modelled cost, with the {self.figures} circuit figures"]
        lines += [f"  {name:<8} {text}" for name, text in rows.items()]
        lines += [f"  Incomplete: {note}" for note in self.notes]
        if parts:
            lines.append(f"  {'part':<13}{'power':>10}{'share':>8}{'mm²':>10}")
            lines += [
                f"  {name.replace('_', ' '):<13}{with_prefix(part.power_w, 'W'):>10}"
                f"{part.power_w / (self.power_w or 1):>8.1%}{part.area_mm2:>10.3g}"
                for name, part in self.breakdown.items()
                if part.power_w or part.area_mm2
            ]
        return "\n".join(lines)


def with_prefix(value: float, unit: str) -> str:
    """Three digits and an SI prefix, as in "2.15 µW"."""
    digits, exponent = f"{value:.2e}".split("e")
    step = min(max(int(exponent) // 3, min(_PREFIXES)), max(_PREFIXES))
    return f"{float(digits) * 10.0 ** (int(exponent) - 3 * step):.3g} {_PREFIXES[step]}{unit}"
