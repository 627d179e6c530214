"""Encoding signed weights as cell states, and decoding column readings into weighted sums.

Columns stand filter by filter, then slice by slice from the least significant, then positive before
negative. The offset columns come last, and hold the code of a zero weight.
"""

import torch
from torch import Tensor

from xbar_sort.crossbar.periphery import Weights


def round_through(values: Tensor) -> Tensor:
    """Round, with a straight-through gradient."""
    if not values.requires_grad:
        return values.round()
    # An infinity must stay one, so that a converter clips it.
    return values + (values.round() - values).detach().nan_to_num_(0.0)


def quantise_weights(weights: Tensor, config: Weights) -> Tensor:
    """Round weights in [-1, 1] to a sign and ``config.bits`` bits of magnitude."""
    if config.bits is None:
        return weights
    top = 2**config.bits - 1
    return round_through(weights * top) / top


def _slices(config: Weights) -> list[tuple[int, int]]:
    """Return each bit slice's place value and largest digit. The top slice's digits span the whole cell too."""
    if config.num_slices == 1 or config.bits_per_cell is None:
        return [(1, config.top_code)]
    base = 2**config.bits_per_cell
    return [(base**i, min(base - 1, config.top_code // base**i)) for i in range(config.num_slices)]


def _cut(stored: Tensor, config: Weights) -> Tensor:
    """Slice values in [0, 1] into cell states in [0, 1], along a new last axis."""
    if config.num_slices == 1:
        return stored.unsqueeze(-1)
    code = (stored.detach() * config.top_code).round()
    base = 2 ** (config.bits_per_cell or 0)
    slices = _slices(config)
    states = torch.stack([(code // place) % base / top for place, top in slices], dim=-1)
    through = (stored - stored.detach()) * config.top_code / sum(place * top for place, top in slices)
    return states + through.unsqueeze(-1)


def encode(levels: Tensor, config: Weights) -> Tensor:
    """Turn quantised weights (rows, filters) in [-1, 1] into cell states (rows, columns), 0 for off and 1 for on."""
    if config.encoding == "offset":
        with_zero = torch.cat([levels, torch.zeros_like(levels.narrow(-1, 0, 1))], dim=-1)
        return _cut((with_zero + 1) / 2, config).flatten(-2)
    positive = levels * (levels >= 0)
    return torch.stack([_cut(positive, config), _cut(positive - levels, config)], dim=-1).flatten(-3)


def join_pairs(columns: Tensor, config: Weights, sign: int = -1) -> Tensor:
    """Subtract the differential pairs of (..., columns), or add them if ``sign`` is 1. Offset codes have none."""
    if config.encoding == "offset":
        return columns
    positive, negative = columns.unflatten(-1, (-1, 2)).unbind(-1)
    return torch.add(positive, negative, alpha=sign)


def decode(readings: Tensor, config: Weights, dim: int, power: int = 1) -> Tensor:
    """Shift and add the converters' readings, along the negative axis ``dim``, into one sum for each filter.

    With ``power=2`` the readings are variances of independent noise, and so is the result.
    """
    if config.num_slices > 1:
        parts = readings.unflatten(dim, (-1, config.num_slices)).unbind(dim)
        shares = [(place * top / config.top_code) ** power for place, top in _slices(config)]
        readings = parts[0] * shares[0]
        for part, share in zip(parts[1:], shares[1:], strict=True):
            readings = torch.add(readings, part, alpha=share)
    if config.encoding == "differential":
        return readings
    filters, offset = readings.split([readings.shape[dim] - 1, 1], dim)
    return 2**power * (filters + (-1) ** power * offset)
