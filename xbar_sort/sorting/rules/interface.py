"""What a decision rule is to the rest of the sorter."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from xbar_sort.spikes.trains import Spikes


@dataclass(frozen=True)
class Decided:
    """Spikes, and the rule's work for them: ``comparisons``, ``fits`` and ``subtractions`` of ``Activity``."""

    spikes: Spikes
    work: tuple[int, int, int]


class Decider(Protocol):
    """A rule settles ``step`` frames at a time, from their scores and ``margin`` frames on each side.

    It keeps no state, so spans can be decided in any order. A spike that is found twice, from both sides of a
    border, is within ``refractory`` frames of itself.
    """

    @property
    def step(self) -> int: ...

    @property
    def margin(self) -> int: ...

    @property
    def refractory(self) -> int: ...

    def decide(self, scores: Tensor, awake: np.ndarray | None) -> Decided:
        """The spikes of scores (filters, margin + steps + margin), counted from the first step's start.

        Scores that do not exist, asleep or beyond the traces, are minus infinity.
        """
