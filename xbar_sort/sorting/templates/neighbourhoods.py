"""Cutting a wide probe into neighbourhoods of channels, so that each can be learnt from a long stretch of data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# A probe with more channels is cut into parts of at most the second number.
MAX_CHANNELS, _CORE_CHANNELS = 96, 64
# Each part also takes the channels within this distance, the nearest first, to see its units whole.
_MARGIN_UM = 160.0


class Neighbourhood(NamedTuple):
    """The indices of its ``channels``, and a mask over all channels of its ``core``. The cores tile the probe."""

    channels: np.ndarray
    core: np.ndarray


def neighbourhoods(distances: np.ndarray) -> Iterator[Neighbourhood]:
    """Yield the neighbourhoods of a probe. With no geometry, channels that are next in the recording count as near."""
    everyone = np.arange(len(distances))
    if len(distances) <= MAX_CHANNELS:
        yield Neighbourhood(everyone, np.ones(len(distances), bool))
        return
    if not distances.any():
        distances = np.abs(everyone[:, None] - everyone) * 10.0
    for part in _cores(distances, everyone, -(-len(distances) // _CORE_CHANNELS)):
        away = distances[part].min(axis=0)
        near = np.argsort(away, kind="stable")[:MAX_CHANNELS]
        yield Neighbourhood(np.sort(near[away[near] <= _MARGIN_UM]), np.isin(everyone, part))


def _cores(distances: np.ndarray, channels: np.ndarray, count: int) -> list[np.ndarray]:
    """Split channels into so many equal parts, each time across the line between the two that are furthest apart."""
    if count == 1:
        return [channels]
    among = distances[np.ix_(channels, channels)]
    one, other = np.unravel_index(among.argmax(), among.shape)
    order, cut = (
        channels[np.argsort(among[one] ** 2 - among[other] ** 2, kind="stable")],
        len(channels) * (count // 2) // count,
    )
    return _cores(distances, order[:cut], count // 2) + _cores(distances, order[cut:], count - count // 2)
