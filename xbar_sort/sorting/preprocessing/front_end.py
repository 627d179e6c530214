"""The digital front end: each channel's offset and gain, and then the stages that the recording calls for."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.chip import Chip
from xbar_sort.chip.mapping import samples_in
from xbar_sort.config import registered
from xbar_sort.sorting.preprocessing.band_pass import BandPass
from xbar_sort.sorting.preprocessing.common_reference import CommonReference
from xbar_sort.sorting.preprocessing.gaps import MISSING, GapDetector
from xbar_sort.sorting.preprocessing.stage import SignalSample, Stage
from xbar_sort.sorting.preprocessing.traces import read_samples, read_through, signal_start

STAGES: dict[str, type[Stage]] = {stage.name: stage for stage in (BandPass, CommonReference)}

# Whether a stage is used: if the recording calls for it, always, or never.
StageMode = Literal["auto", "on", "off"]

# The front end is fitted to short pieces of the first seconds. A piece is live if more than the given fraction of its
# samples differ from the one before.
_PIECES, _PIECE_MS, _SAMPLED_S, _LIVE_SHARE = 20, 100.0, 30.0, 0.1
_MEDIAN_SAMPLES = 1000
# The stages are fitted to so many shorter pieces.
_STAGE_PIECES, _STAGE_PIECE_MS = 60, 40.0


@dataclass(frozen=True)
class FrontEnd:
    """Turns stored values into ``(value - offsets) * gains``, and passes those through its ``stages``.

    The gains lead to microvolts where the recording states them, and are 1 where it does not. In a gap that ``gaps``
    finds, every channel is `MISSING`, and after it the stages start again from rest.
    """

    offsets: np.ndarray
    gains: np.ndarray
    stages: tuple[Stage, ...]
    gaps: GapDetector | None = None

    @classmethod
    def design(cls, recording: BaseRecording, num_samples: int) -> Self:
        """Fit the offsets to the first ``num_samples``. `with_stages` then adds the stages.

        Each is a median over short pieces, without the flat ones, so artefacts and gaps do not sway it.
        """
        pieces, live = _read_pieces(recording, num_samples, _PIECES, _PIECE_MS, _SAMPLED_S)
        live |= ~live.any(axis=0)
        some = np.sort(pieces[:, :: max(1, pieces.shape[1] // _MEDIAN_SAMPLES)], axis=1)
        medians = np.median(some[:, [(some.shape[1] - 1) // 2, some.shape[1] // 2]], axis=1).astype(np.float64)
        offsets = np.nanmedian(np.where(live, medians, np.nan), axis=0)
        gains = recording.get_channel_gains()
        return cls(offsets, np.ones(len(offsets), np.float32) if gains is None else gains.astype(np.float32), ())

    def with_stages(self, recording: BaseRecording, num_samples: int, modes: Mapping[str, StageMode]) -> Self:
        """Add those of the stages in ``modes`` that are on, or that any part of the first ``num_samples`` calls for."""
        stored, live = _read_pieces(recording, num_samples, _STAGE_PIECES, _STAGE_PIECE_MS, np.inf)
        gaps = GapDetector.fit(stored)
        # The steps at a gap's edges would call for stages that the signal does not need.
        whole = np.array([gaps is None or gaps.find(piece, None)[0] is None for piece in stored])
        stored, live = (stored[whole], live[whole]) if whole.any() else (stored, live)
        pieces = np.subtract(stored, self.offsets, dtype=np.promote_types(stored.dtype, np.float32)) * self.gains
        groups, depths = _groups(recording), np.arange(len(self.gains), dtype=float)
        if recording.has_probe():
            depths = recording.get_channel_locations()[:, 1]
        sample = SignalSample(recording.sampling_frequency, pieces, live & (self.gains != 0), groups, depths)
        return replace(self, stages=design_stages(sample, modes), gaps=gaps)

    @property
    def context_samples(self) -> int:
        return sum(stage.context_samples for stage in self.stages) + (self.gaps.run if self.gaps else 0)

    def on_chip(self, chip: Chip) -> Self:
        """Return what ``chip`` has of this front end. Only a blanker's guard finds gaps."""
        return self if chip.blanking.is_guarded else replace(self, gaps=None)

    def apply(self, stored: np.ndarray, states: Sequence[Any] = ()) -> tuple[np.ndarray, Sequence[Any]]:
        """Return float32 traces (samples, channels) and the next states. With no states, they start at rest."""
        # Float32 would round away a small signal that rides on a large offset.
        exact = np.promote_types(stored.dtype, np.float32)
        traces = np.subtract(stored, self.offsets, dtype=exact, order="C").astype(np.float32, copy=False)
        if (self.gains != 1).any():
            traces *= self.gains
        gap_state, *held = states or [None] * (1 + len(self.stages))
        missing = None
        if self.gaps is not None and len(traces):
            missing, gap_state = self.gaps.find(stored, gap_state)
        if missing is None:
            return self._through_stages(traces, held), [gap_state, *held]
        for start, stop in pairwise([0, *(1 + np.flatnonzero(np.diff(missing))), len(missing)]):
            if missing[start]:
                traces[start:stop], held = MISSING, [None] * len(held)
            else:
                traces[start:stop] = self._through_stages(traces[start:stop], held)
        return traces, [gap_state, *held]

    def _through_stages(self, traces: np.ndarray, states: list[Any]) -> np.ndarray:
        """Pass traces through the stages, and update their ``states`` in place."""
        for index, stage in enumerate(self.stages if len(traces) else ()):
            traces, states[index] = stage.apply(traces, states[index])
        return traces

    def chunks(self, recording: BaseRecording, segment: int, start: int, stop: int, size: int) -> Iterator[np.ndarray]:
        """Yield float32 traces (samples, channels) from ``start`` to ``stop``. No value depends on ``size``."""
        states: Sequence[Any] = ()
        for position in range(max(0, start - self.context_samples), stop, size):
            traces, states = self.apply(read_samples(recording, segment, position, min(position + size, stop)), states)
            yield traces[max(0, start - position) :]


def design_stages(sample: SignalSample, modes: Mapping[str, StageMode]) -> tuple[Stage, ...]:
    """Build the stages that are on or needed. Each is fitted to the sample as the earlier stages leave it."""
    stages = []
    for position, (name, mode) in enumerate(modes.items(), 1):
        stage = registered(STAGES, name, "front_end.stages")(sample)
        if mode == "on" or (mode == "auto" and stage.is_needed(sample)):
            stages.append(stage)
            if position < len(modes) and len(sample.pieces):
                sample = replace(sample, pieces=np.stack([stage.apply(piece, None)[0] for piece in sample.pieces]))
    return tuple(stages)


def pass_templates(waveforms: np.ndarray, stages: Iterable[Stage], tail: int) -> np.ndarray:
    """Pass scaled waveforms (units, samples, channels) through ``stages``, with ``tail`` extra samples for ringing."""
    passed = np.pad(waveforms, ((0, 0), (0, tail), (0, 0)))
    for stage in stages:
        passed = stage.apply_to_templates(passed, waveforms.shape[1])
    return passed


def _groups(recording: BaseRecording) -> np.ndarray:
    """Each channel's group. Readers give every channel the same one unless they know better, so shanks come next."""
    groups = recording.get_channel_groups()
    if (groups is None or len(np.unique(groups)) == 1) and recording.has_probe():
        contacts = recording.get_probegroup().to_numpy(complete=True)
        if "shank_ids" in contacts.dtype.names:
            groups = contacts["shank_ids"][np.argsort(contacts["device_channel_indices"])]
    return np.zeros(recording.get_num_channels()) if groups is None else np.asarray(groups)


def _read_pieces(
    recording: BaseRecording, num_samples: int, count: int, piece_ms: float, within_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Read stored values (pieces, samples, channels) from the first signal on, with each piece's live channels."""
    rate, first = recording.sampling_frequency, signal_start(recording, num_samples)
    length = round(min(num_samples - first, within_s * rate))
    size = min(length, samples_in(piece_ms, rate))
    starts = first + np.linspace(0, length - size, min(count, length // size)).astype(np.int64)
    pieces = np.stack([read_through(recording, start, start + size) for start in starts.tolist()])
    return pieces, (pieces[:, 1:] != pieces[:, :-1]).mean(axis=1) > _LIVE_SHARE
