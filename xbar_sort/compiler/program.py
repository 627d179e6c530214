"""A program: the quantised value of every weight, and its place on the chip."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xbar_sort.chip import Chip
from xbar_sort.compiler.blocks import Block
from xbar_sort.crossbar.encoding import quantise_weights

# Small enough that a column of zeros reads nothing, yet not 0, so that it has a gradient to learn from.
_SCALE_OF_ZEROS = 1e-12


@dataclass(frozen=True, eq=False)
class Program:
    """Filters of ``shape`` (filters, channels, taps), mapped onto a chip.

    For each block, ``levels`` (rows, filters) holds quantised weights in [-1, 1], and ``scales``
    (filters,) the digital factor that turns a level back into a weight.
    """

    chip: Chip
    shape: tuple[int, int, int]
    blocks: tuple[Block, ...]
    levels: tuple[Tensor, ...]
    scales: tuple[Tensor, ...]


def compile_filters(filters: Tensor, blocks: tuple[Block, ...], chip: Chip, full_scale: float | None = None) -> Program:
    """Scale and quantise ``filters`` (filters, channels, taps), with straight-through gradients.

    ``full_scale`` is the weight that takes the top level, and larger ones are clipped to it. Without it, the
    chip's ``weights.scaling`` decides. Weights that were not marked as needed for ``blocks`` must be zero.
    """
    num_filters, num_channels, num_taps = filters.shape
    peaks = filters.abs().amax((1, 2))
    if full_scale is not None:
        peaks, filters = torch.full_like(peaks, full_scale), filters.clamp(-full_scale, full_scale)
    elif chip.weights.scaling == "global":
        peaks = peaks.amax().expand_as(peaks)
    by_column = full_scale is None and chip.weights.scaling == "column"
    rows_first = filters.flatten(1).T
    levels, scales = [], []
    for block in blocks:
        rows = torch.as_tensor(block.channels * num_taps + block.taps).to(filters.device)
        columns = torch.as_tensor(block.filters).to(filters.device)
        weights = rows_first.index_select(0, rows).index_select(1, columns)
        scale = weights.abs().amax(0) if by_column else peaks.index_select(0, columns)
        scale = torch.where(scale > 0, scale, _SCALE_OF_ZEROS)
        stored, scale = _shared_among_copies(weights / scale, scale, block, chip)
        levels.append(quantise_weights(stored, chip.weights))
        scales.append(scale)
    return Program(chip, (num_filters, num_channels, num_taps), blocks, tuple(levels), tuple(scales))


def _shared_among_copies(levels: Tensor, scale: Tensor, block: Block, chip: Chip) -> tuple[Tensor, Tensor]:
    """Divide a filter's scale among its copies, and stagger their rounding, so that their mean has finer steps."""
    _, firsts, owners, counts = np.unique(block.filters, return_index=True, return_inverse=True, return_counts=True)
    if len(counts) == len(owners):
        return levels, scale
    if chip.weights.bits is not None:
        steps = (np.arange(len(owners)) - firsts[owners] + 0.5) / counts[owners] - 0.5
        levels = levels + torch.as_tensor(steps / (2**chip.weights.bits - 1)).to(levels)
    return levels, scale / torch.as_tensor(counts[owners]).to(scale)
