"""What an earlier sort left behind: spikes, which fit only its own recording, and waveforms, which travel."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
from spikeinterface.core import BaseSorting, Templates

Use = Literal["auto", "spikes", "waveforms"]
# Kilosort knows a channel only by its place in the raw file. Its id is this prefix and that place.
FILE_PLACE = "file#"
BAND_PASSED = "xbar_sort_band_passed"


class BandPassedTemplates(Templates):
    """Waveforms that have been through the front end's band-pass, and must not go through it again.

    Saved as zarr or JSON, they carry the key ``BAND_PASSED``, which SpikeInterface's readers pass over.
    """

    @classmethod
    def of(cls, templates: Templates) -> "BandPassedTemplates":
        return cls(**{field.name: getattr(templates, field.name) for field in fields(Templates) if field.init})

    def select_units(self, *args: Any, **kwargs: Any) -> "BandPassedTemplates":
        return self.of(super().select_units(*args, **kwargs))

    def select_channels(self, *args: Any, **kwargs: Any) -> "BandPassedTemplates":
        return self.of(super().select_channels(*args, **kwargs))

    def to_sparse(self, *args: Any, **kwargs: Any) -> "BandPassedTemplates":
        return self.of(super().to_sparse(*args, **kwargs))

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), BAND_PASSED: True}

    def add_templates_to_zarr_group(self, zarr_group: Any) -> None:
        super().add_templates_to_zarr_group(zarr_group)
        zarr_group.attrs[BAND_PASSED] = True


def as_marked(templates: Templates, stored: Mapping[str, Any]) -> Templates:
    """`templates`, marked as band-passed if the keys that were stored with them say so."""
    return BandPassedTemplates.of(templates) if stored.get(BAND_PASSED) else templates


@dataclass(frozen=True)
class ChannelMap:
    """The templates' channels by their place in a raw file of ``num_in_file``, if that number is known."""

    indices: np.ndarray
    num_in_file: int | None
    positions_um: np.ndarray | None


@dataclass(frozen=True)
class SorterOutput:
    """A phy folder, an analyzer or a result.

    Attributes
    ----------
    name
        Its path, for messages.
    templates
        None if it stores no waveforms.
    use
        Which of the two gives the units. "auto" takes the spikes if they are of the recording at hand.
    has_scale
        False if the waveforms are right only in proportion to each other.
    channel_map
        Of a phy folder.
    caveats
        What the user must know if the waveforms are used.
    """

    name: str
    sorting: BaseSorting
    templates: Templates | None
    use: Use = "auto"
    has_scale: bool = True
    channel_map: ChannelMap | None = None
    caveats: tuple[str, ...] = ()

    @property
    def unit_ids(self) -> np.ndarray:
        return self.sorting.unit_ids
