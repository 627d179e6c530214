"""A calibrated chip at work: traces in, spikes out, span by span."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from xbar_sort.emulator.cpu.fused import Driven
from xbar_sort.emulator.fast import Clipping
from xbar_sort.sorting.filters.scorer import CALIBRATION_STREAM, Scorer
from xbar_sort.sorting.preprocessing.blanking import Blanker
from xbar_sort.sorting.preprocessing.gate import SpikeDetector
from xbar_sort.sorting.rules.interface import Decided, Decider
from xbar_sort.spikes.chunks import Chunk, cut_chunks
from xbar_sort.spikes.trains import Spikes, without_repeats
from xbar_sort.switching.gate_cells import Watch
from xbar_sort.threads import ordered_map

# The stream of read noise while a recording is sorted.
RECORDING_STREAM = 1


@dataclass(frozen=True)
class PreprocessedChunk:
    """A span as every instance of a chip sees it.

    Attributes
    ----------
    admitted, lead, blanked
        The samples behind the blanker, of which ``lead`` precede the span, and the mask of those it zeroed.
    samples
        The filters' windows at the span's frames and the rule's margins, ready for the cores.
    awake, crossings
        The gate's mask (filters, frames) there, if there is a gate, and its crossings at the span's own frames.
    """

    chunk: Chunk
    admitted: np.ndarray
    lead: int
    blanked: np.ndarray | None
    samples: Driven | torch.Tensor
    awake: np.ndarray | None
    crossings: int


@dataclass(frozen=True)
class Matcher:
    """A programmed chip, with the blanker and the gate before it and the rule behind it.

    ``levels`` is each channel's noise in calibration. With ``cpu_chunks``, a GPU's spans are those of the CPU.
    """

    scorer: Scorer
    decision: Decider
    detector: SpikeDetector | None
    blanker: Blanker | None
    levels: np.ndarray
    cpu_chunks: bool = False

    @property
    def _admitted_context(self) -> tuple[int, int]:
        window = self.scorer.bank.window
        reach, lookahead = (self.detector.reach, self.detector.lookahead) if self.detector else (0, 0)
        return max(window.before, reach), max(window.after, lookahead)

    @property
    def context(self) -> tuple[int, int]:
        """Samples that a frame's score needs before and after it."""
        (before, after), more = self._admitted_context, self.blanker.context if self.blanker else (0, 0)
        return before + more[0], after + more[1]

    @property
    def chunk_frames(self) -> int:
        step, frames = self.decision.step, self.scorer.cpu_frames if self.cpu_chunks else self.scorer.frames_at_once
        return step * max(1, (frames - 2 * self.decision.margin) // step)

    def spans(self, chunks: Iterable[np.ndarray]) -> Iterator[Chunk]:
        margin, (before, after) = self.decision.margin, self.context
        spans, watch = cut_chunks(chunks, self.chunk_frames, margin + before, margin + after), self.watch()
        if watch is None:
            return spans
        return (replace(chunk, flags=watch.flags(chunk.samples, chunk.first - margin - before)) for chunk in spans)

    def watch(self) -> Watch | None:
        """A volatile gate's cells, at rest."""
        return Watch(self.detector.cells) if self.detector and self.detector.cells else None

    def admit(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Frames with their context as they leave the blanker, and the mask of the samples that it zeroed."""
        return self.blanker.blank(samples) if self.blanker else (samples, None)

    def under_filters(self, samples: np.ndarray) -> np.ndarray:
        """Of admitted samples, the samples that the filters take."""
        window, (before, after) = self.scorer.bank.window, self._admitted_context
        return samples[before - window.before : len(samples) - after + window.after]

    def gate(self, samples: np.ndarray, flags: np.ndarray | None = None) -> tuple[np.ndarray | None, np.ndarray | None]:
        """For admitted samples: which filters are awake, and the crossings.

        A volatile gate stands before the blanker, and needs the ``flags`` of the samples that went into that.
        """
        if self.detector is None:
            return None, None
        if self.detector.cells:
            assert flags is not None
            flags = flags[self.context[0] - self._admitted_context[0] :][: len(samples)]
            samples = np.pad(flags, ((0, len(samples) - len(flags)), (0, 0)))
        reach, (before, after) = self.detector.reach, self._admitted_context
        return self.detector.awake(samples[before - reach : len(samples) - after + reach])

    def look(self, chunk: Chunk) -> PreprocessedChunk:
        samples, margin = chunk.samples, self.decision.margin
        if short := -chunk.count % self.decision.step:
            samples = np.pad(samples, ((0, short), (0, 0)))
        samples, blanked = self.admit(samples)
        awake, crossings = self.gate(samples, chunk.flags)
        count = 0 if crossings is None else int(crossings[margin : margin + chunk.count].sum())
        lead = margin + self._admitted_context[0]
        return PreprocessedChunk(
            chunk, samples, lead, blanked, self.scorer.drive(self.under_filters(samples)), awake, count
        )

    def work(self, prepared_chunk: PreprocessedChunk, stream: int, origin: int = 0) -> tuple[Decided, Clipping]:
        """A span's spikes, by their frames in its segment, which begins at frame ``origin`` of the stream."""
        chunk, margin = prepared_chunk.chunk, self.decision.margin
        scores, clipping = self.scorer.run(prepared_chunk.samples, origin + chunk.first - margin, stream)
        if prepared_chunk.awake is not None:
            scores.masked_fill_(torch.from_numpy(~prepared_chunk.awake).to(scores.device), -torch.inf)
        scores[:, : max(0, margin - chunk.first)] = -torch.inf
        scores[:, margin + chunk.remaining :] = -torch.inf
        decided = self.decision.decide(scores, prepared_chunk.awake)
        return Decided(decided.spikes.moved(chunk.first), decided.work), clipping

    def match(self, traces: np.ndarray) -> Spikes:
        """The spikes in calibration traces."""
        found = ordered_map(
            lambda chunk: self.work(self.look(chunk), CALIBRATION_STREAM)[0].spikes, self.spans([traces])
        )
        return without_repeats(Spikes.join(list(found)), self.decision.refractory)
