"""The unit of a program: a sub-matrix of weights that is read in one analogue matrix-vector multiplication."""

from dataclasses import dataclass

import numpy as np

from xbar_sort.crossbar.site import ArrayRegion


@dataclass(frozen=True, eq=False)
class Block:
    """Weights that one read of one core multiplies. Blocks on the same core are read one after another.

    Attributes
    ----------
    channels, taps
        The block's row ``i`` takes tap ``taps[i]`` of channel ``channels[i]``.
    filters
        The indices of the filters that have columns here, in column order. A filter that is listed several times
        in a row has so many copies of its columns, whose readings are averaged.
    core, site
        The core's index, and the block's rows and columns on it.
    """

    channels: np.ndarray
    taps: np.ndarray
    filters: np.ndarray
    core: int
    site: ArrayRegion


def by_core(blocks: tuple[Block, ...]) -> dict[int, list[int]]:
    """Return the indices of each used core's blocks, in the order that they are read."""
    cores: dict[int, list[int]] = {}
    for index, block in enumerate(blocks):
        cores.setdefault(block.core, []).append(index)
    return cores
