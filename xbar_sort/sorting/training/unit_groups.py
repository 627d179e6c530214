"""Cutting a wide probe into neighbourhoods of units that are fine-tuned together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xbar_sort.chip import Chip
from xbar_sort.compiler.blocks import Block
from xbar_sort.crossbar.site import ArrayRegion

_TEAM_UNITS, _TEAM_CHANNELS = 32, 64
_ONLOOKERS, _ONLOOKER_CHANNELS = 12, 16


def group_units(waveforms: np.ndarray, channels: np.ndarray, usable: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Yield groups of neighbouring units, each with the number of leading units to train. The rest are frozen.

    Every ``usable`` unit is trained once. ``channels`` (units, channels) marks those of each filter.
    """
    sparsity = np.linalg.norm(waveforms, axis=1) * channels
    sparsity[usable] /= np.linalg.norm(sparsity[usable], axis=1, keepdims=True)
    likeness, waiting = sparsity @ sparsity.T, usable.copy()
    most_channels = max(_TEAM_CHANNELS, 2 * int(channels.sum(axis=1).max()))

    def recruit(group: list[int], free: np.ndarray, pull: np.ndarray, size: int, width: int) -> None:
        for unit in np.flatnonzero(free)[np.argsort(-pull[free], kind="stable")]:
            if len(group) < size and unit not in group and channels[[*group, unit]].any(axis=0).sum() <= width:
                group.append(int(unit))

    while waiting.any():
        # Starting at an edge of what is left leaves few stragglers.
        group = [int(np.flatnonzero(waiting)[channels[waiting].argmax(axis=1).argmin()])]
        recruit(group, waiting, likeness[group[0]], _TEAM_UNITS, most_channels)
        waiting[group], count = False, len(group)
        pull = likeness[group].max(axis=0)
        recruit(group, usable & (pull > 0), pull, count + _ONLOOKERS, most_channels + _ONLOOKER_CHANNELS)
        yield np.concatenate([np.sort(group[:count]), group[count:]]).astype(np.int64), count


@dataclass(frozen=True)
class UnitGroup:
    """The part of the crossbar mapping that holds a group of units.

    Its blocks index into ``units`` and ``channels``.
    """

    units: np.ndarray
    num_trained: int
    channels: np.ndarray
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, units: np.ndarray, num_trained: int, blocks: tuple[Block, ...], chip: Chip) -> "UnitGroup":
        """Extract the blocks of ``units``. A block keeps all its rows, since cells with no weight also add errors."""
        touched = [block for block in blocks if np.isin(block.filters, units).any()]
        channels = np.unique(np.concatenate([block.channels for block in touched]))
        shares = []
        for block in touched:
            filters = np.nonzero(block.filters[:, None] == units)[1]
            site = ArrayRegion(block.site.rows, block.site.columns[: chip.weights.columns_for(len(filters))])
            shares.append(
                replace(block, channels=np.searchsorted(channels, block.channels), filters=filters, site=site)
            )
        return cls(units, num_trained, channels, tuple(shares))

    @property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The index that selects this group from an array (units, channels, taps)."""
        return np.ix_(self.units, self.channels)
