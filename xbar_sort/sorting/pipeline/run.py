"""Streaming a whole recording through one or more instances of a chip."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import torch

from xbar_sort.emulator.fast import Clipping
from xbar_sort.sorting.inputs.settings import Settings
from xbar_sort.sorting.matching.activity_counter import ActivityCounter, ReadCounts
from xbar_sort.sorting.matching.matcher import RECORDING_STREAM, Matcher, PreprocessedChunk
from xbar_sort.sorting.matching.programming import calibrate
from xbar_sort.sorting.pipeline.record import RunRecord
from xbar_sort.sorting.pipeline.setup import Prepared
from xbar_sort.sorting.pipeline.tracking import Tracker
from xbar_sort.sorting.preprocessing.traces import segment_bounds
from xbar_sort.sorting.rules.interface import Decided
from xbar_sort.spikes.chunks import Chunk
from xbar_sort.spikes.trains import without_repeats
from xbar_sort.threads import ordered_map


class _Piece(NamedTuple):
    """A span of a segment that begins at frame ``origin`` when the segments are laid end to end."""

    segment: int
    origin: int
    chunk: Chunk


def run_chips(
    prepared: Prepared,
    settings: Settings,
    seeds: Sequence[int],
    device: torch.device,
    advance: Callable[[int], None],
) -> list[RunRecord]:
    """The recording is read, filtered, gated and counted once for all chips."""
    records = [RunRecord(prepared) for _ in seeds]
    matchers = [matcher for seed in seeds if (matcher := prepared.matcher(seed, device))]
    if matchers:
        pieces = _pieces(prepared, settings, matchers[0])
        _run_stretch(pieces, prepared.recording.get_total_samples(), matchers, records, advance)
    return records


def run_tracking(
    prepared: Prepared, settings: Settings, seed: int, device: torch.device, advance: Callable[[int], None]
) -> RunRecord:
    """One chip, which is programmed and calibrated anew every ``settings.track_drift_s``."""
    record, matcher = RunRecord(prepared), prepared.matcher(seed, device)
    if matcher is None:
        return record
    assert settings.track_drift_s is not None and prepared.noise is not None
    # Cells are rewritten between spans, and those times must not depend on the device.
    matcher = replace(matcher, cpu_chunks=True)
    count = max(1, round(settings.track_drift_s * prepared.calibration.rate / matcher.chunk_frames))
    pieces, num_frames = _pieces(prepared, settings, matcher), count * matcher.chunk_frames
    tracker = Tracker(matcher.scorer.bank, prepared.calibration, prepared.noise, num_frames / prepared.calibration.rate)
    for index, first in enumerate(pieces):
        if index:
            bank = tracker.update().to(device)
            matcher = calibrate(bank, prepared.calibration, prepared.noise_sample, seed, write_index=index)
        stretch = chain([first], islice(pieces, count - 1))
        _run_stretch(stretch, num_frames, [matcher], [record], advance, tracker)
    return record


def _pieces(prepared: Prepared, settings: Settings, matcher: Matcher) -> Iterator[_Piece]:
    recording = prepared.recording
    size = max(1, round(settings.chunk_s * recording.sampling_frequency))
    for segment, origin in enumerate(segment_bounds(recording)[:-1].tolist()):
        chunks = prepared.front_end.chunks(recording, segment, 0, recording.get_num_samples(segment), size)
        yield from (_Piece(segment, origin, chunk) for chunk in matcher.spans(chunks))


def _run_stretch(
    pieces: Iterator[_Piece],
    planned_frames: int,
    matchers: Sequence[Matcher],
    records: Sequence[RunRecord],
    advance: Callable[[int], None],
    tracker: Tracker | None = None,
) -> None:
    """Run pieces on chips whose cells stay as they are, and enter it all in their ledgers."""
    first = next(pieces)
    counter = ActivityCounter(matchers[0], planned_frames, first.origin + first.chunk.first)

    def work(piece: _Piece) -> tuple[_Piece, PreprocessedChunk | None, ReadCounts, list[tuple[Decided, Clipping]]]:
        prepared_chunk = matchers[0].look(piece.chunk)
        results = [matcher.work(prepared_chunk, RECORDING_STREAM, piece.origin) for matcher in matchers]
        return piece, prepared_chunk if tracker else None, counter.count(prepared_chunk, piece.origin), results

    total = None
    for piece, prepared_chunk, reads, results in ordered_map(work, chain([first], pieces)):
        total = reads if total is None else total + reads
        for record, (decided, clipping) in zip(records, results, strict=True):
            record.enter(piece.segment, decided, clipping)
        if tracker is not None and prepared_chunk is not None:
            found = without_repeats(results[0][0].spikes, matchers[0].decision.refractory)
            tracker.add(prepared_chunk.admitted, found.moved(prepared_chunk.lead - piece.chunk.first))
        advance(piece.chunk.count)
    assert total is not None
    for record, matcher in zip(records, matchers, strict=True):
        record.close_stretch(matcher, counter, total, tracker)
