"""A set of rows and columns of a core, and the circuit that a read of them sees.

A core is held as its used corner: its last rows, which are nearest the sense amplifiers, and its first
columns, which are nearest the drivers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xbar_sort.crossbar.core import Core


@dataclass(frozen=True, eq=False)
class ArrayRegion:
    """The rows and columns that a block occupies (its "site"), as increasing indices on the whole core."""

    rows: np.ndarray
    columns: np.ndarray

    def _indices(self, corner: Tensor, core: Core) -> tuple[Tensor, Tensor]:
        rows = self.rows - (core.rows - corner.shape[-2])
        return torch.as_tensor(rows).to(corner.device), torch.as_tensor(self.columns).to(corner.device)

    def _fills(self, corner: Tensor) -> bool:
        return corner.shape[-2:] == (len(self.rows), len(self.columns))

    def take(self, corner: Tensor, core: Core) -> Tensor:
        """Return this region's cells from a corner (..., rows, columns)."""
        if self._fills(corner):
            return corner
        rows, columns = self._indices(corner, core)
        return corner.index_select(-1, columns).index_select(-2, rows)

    def put(self, cells: Tensor, corner: Tensor, core: Core) -> Tensor:
        """Return a copy of ``corner`` with this region's cells replaced."""
        if self._fills(corner):
            return cells
        rows, columns = self._indices(corner, core)
        return corner.index_copy(-1, columns, corner.index_select(-1, columns).index_copy(-2, rows, cells))

    def circuit(self, corner: Tensor, core: Core) -> Tensor:
        """Return, as a corner, the cells that conduct while this region is read.

        Select transistors cut off all others. In a passive array they conduct, on grounded lines.
        """
        if core.idle_lines != "isolated" or self._fills(corner):
            return corner
        return self.put(
            self.take(corner, core), corner.new_zeros(*corner.shape[:-2], *corner_shape([self], core)), core
        )


def corner_shape(sites: Sequence[ArrayRegion], core: Core) -> tuple[int, int]:
    """Return the shape of the smallest corner that holds all of ``sites``."""
    return core.rows - min(int(site.rows[0]) for site in sites), max(int(site.columns[-1]) for site in sites) + 1


# Models that were pickled by earlier releases name the class so.
Site = ArrayRegion
