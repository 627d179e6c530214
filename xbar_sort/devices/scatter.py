"""Sampling the programming error or conductance drift that a table describes."""

import torch
from torch import Tensor

from xbar_sort.devices.tables import COLUMNS, ErrorTable

# Stands in for a tail of 0, where the shape is 0/0. Its skewness is at most 3e-4.
_LEAST_TAIL = 1e-4


def heavy_tailed(normal: Tensor, skew: Tensor, tail: Tensor) -> Tensor:
    """Turn standard normal draws into Johnson's SU distribution, with mean 0 and variance 1.

    ``y = sinh(tail z) + skew cosh(tail z)``, less its mean, over its deviation. A tail of 0 is
    Gaussian, and a skew of ±1 log-normal.
    """
    tail = tail.clamp(min=_LEAST_TAIL)
    scaled, squared = tail * normal, tail * tail
    above, below = (1 + skew) * torch.expm1(scaled), (1 - skew) * torch.expm1(-scaled)
    excess = torch.expm1(squared)
    variance = excess * (excess + 2 + skew * skew * excess) / 2
    return ((above - below) / 2 - skew * torch.expm1(squared / 2)) * torch.rsqrt(variance)


def interpolate(x: Tensor, knots: Tensor, rows: Tensor) -> list[Tensor]:
    """Evaluate each of ``rows`` (num_rows, num_knots) at ``x``: linear between knots, and constant beyond them."""
    if len(knots) == 1:
        return list(rows.squeeze(1).unbind())
    flat = x.reshape(-1)
    left = (torch.searchsorted(knots, flat.detach()) - 1).clamp(0, len(knots) - 2)
    widths = knots.diff().clamp(min=1e-18)
    share = ((flat - knots.index_select(0, left)) / widths.index_select(0, left)).clamp(0, 1)
    return [
        (row.index_select(0, left) + share * row.diff().index_select(0, left)).reshape(x.shape) for row in rows.unbind()
    ]


def table_error(state: Tensor, table: ErrorTable, normal: Tensor) -> Tensor:
    """Return the error in siemens of cells at the conductances ``state``, given a standard normal draw for each."""
    zeros = (0.0,) * len(table.states_siemens)
    rows = torch.tensor([getattr(table, name) or zeros for name in COLUMNS], dtype=state.dtype, device="cpu")
    knots = torch.tensor(table.states_siemens, dtype=state.dtype, device="cpu")
    mean, std, skew, tail = interpolate(state, knots.to(state.device), rows.to(state.device))
    return mean + std * heavy_tailed(normal, skew, tail)


def aim_before_drift(target: Tensor, drift: ErrorTable, low_siemens: float, high_siemens: float) -> Tensor:
    """Find the conductance within the bounds whose mean after ``drift``, clipped at zero, is nearest ``target``."""
    states = torch.linspace(low_siemens, high_siemens, 129, dtype=torch.float64, device="cpu")
    normal = torch.linspace(-6, 6, 121, dtype=torch.float64, device="cpu")
    column = states.unsqueeze(1)
    means = (column + table_error(column, drift, normal)).clamp(min=0) @ torch.softmax(-(normal**2) / 2, 0)
    rising = means.cummax(0).values
    return interpolate(target, rising.to(target), states.unsqueeze(0).to(target))[0]
