"""The interface of a front-end stage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from xbar_sort.chip.circuits import Circuits
from xbar_sort.cost.backend import StageHardware


@dataclass(frozen=True)
class SignalSample:
    """Short pieces of a recording, as they reach a stage.

    Attributes
    ----------
    pieces : (pieces, samples, channels)
        There are none if a program is compiled or loaded without a recording.
    live : (pieces, channels)
        Whether a channel carries a signal in a piece.
    groups, depths_um : (channels,)
        Each channel's shank or group, and its place along the probe.
    """

    rate: float
    pieces: np.ndarray
    live: np.ndarray
    groups: np.ndarray
    depths_um: np.ndarray

    @classmethod
    def empty(cls, rate: float, num_channels: int) -> Self:
        pieces, live = np.zeros((0, 1, num_channels), np.float32), np.zeros((0, num_channels), bool)
        return cls(rate, pieces, live, np.zeros(num_channels), np.arange(num_channels))


class Stage(ABC):
    """A causal step of the chip's digital front end, which is linear for signals of the usual size.

    To add a stage, subclass this, enter the class in `front_end.STAGES` under its ``name``, and list that name in a
    card's ``front_end.stages``.

    Parameters
    ----------
    sample : SignalSample
        What the stage may fit its constants to, off the chip.

    Attributes
    ----------
    context_samples
        After so many samples, the output no longer depends on the state that the stage started from.
    mixes_channels
        Whether one channel's samples reach another's, so that it is fitted again once the bad channels are known.
    keeps_shapes
        Whether it leaves spikes nearly as they are, so that templates and programs fit with it and without it.
    """

    name: ClassVar[str]
    mixes_channels: ClassVar[bool] = False
    keeps_shapes: ClassVar[bool] = False
    context_samples = 0

    def __init__(self, sample: SignalSample) -> None:
        self.rate = sample.rate

    def is_needed(self, sample: SignalSample) -> bool:
        """Whether the recording calls for this stage. One that is not needed is left out, and costs nothing."""
        return True

    @abstractmethod
    def apply(self, traces: np.ndarray, state: Any) -> tuple[np.ndarray, Any]:
        """Return new float32 traces (samples, channels) and the next state. ``state`` is None on the first call."""

    def apply_to_templates(self, waveforms: np.ndarray, length: int) -> np.ndarray:
        """Filter templates (units, samples, channels) as traces are filtered. They are zero from ``length`` on."""
        return np.stack([self.apply(np.pad(one, ((1, 0), (0, 0))), None)[0][1:] for one in waveforms])

    @abstractmethod
    def hardware(self, words: Circuits) -> StageHardware:
        """State the stage's circuits and operations, at the card's word widths."""
