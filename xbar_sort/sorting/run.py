"""Streaming a whole recording through one or more instances of a chip."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import torch

from xbar_sort.emulator.fast import Clipping
from xbar_sort.sorting.decisions import Decided, without_repeats
from xbar_sort.sorting.frontend import segment_bounds
from xbar_sort.sorting.ledger import Ledger
from xbar_sort.sorting.matchers import calibrate
from xbar_sort.sorting.matching import RECORDING_STREAM, Matcher, Scene
from xbar_sort.sorting.preparation import Prepared
from xbar_sort.sorting.settings import Settings
from xbar_sort.sorting.spans import Span
from xbar_sort.sorting.tally import ReadCounter, Reads
from xbar_sort.sorting.threads import ordered_map
from xbar_sort.sorting.tracking import Tracker


class _Piece(NamedTuple):
    """A span of a segment that begins at frame ``origin`` when the segments are laid end to end."""

    segment: int
    origin: int
    span: Span


def run_chips(
    prepared: Prepared,
    settings: Settings,
    seeds: Sequence[int],
    device: torch.device,
    advance: Callable[[int], None],
) -> list[Ledger]:
    """The recording is read, filtered, gated and counted once for all chips."""
    ledgers = [Ledger(prepared) for _ in seeds]
    matchers = [matcher for seed in seeds if (matcher := prepared.matcher(seed, device))]
    if matchers:
        pieces = _pieces(prepared, settings, matchers[0])
        _run_stretch(pieces, prepared.recording.get_total_samples(), matchers, ledgers, advance)
    return ledgers


def run_tracking(
    prepared: Prepared, settings: Settings, seed: int, device: torch.device, advance: Callable[[int], None]
) -> Ledger:
    """One chip, which is programmed and calibrated anew every ``settings.track_drift_s``."""
    ledger, matcher = Ledger(prepared), prepared.matcher(seed, device)
    if matcher is None:
        return ledger
    assert settings.track_drift_s is not None and prepared.noise is not None
    # Cells are rewritten between spans, and those times must not depend on the device.
    matcher = replace(matcher, short_spans=True)
    count = max(1, round(settings.track_drift_s * prepared.calibration.rate / matcher.span_frames))
    pieces, num_frames = _pieces(prepared, settings, matcher), count * matcher.span_frames
    tracker = Tracker(matcher.scorer.bank, prepared.calibration, prepared.noise, num_frames / prepared.calibration.rate)
    for index, first in enumerate(pieces):
        if index:
            bank = tracker.update().to(device)
            matcher = calibrate(bank, prepared.calibration, prepared.quiet, seed, write_index=index)
        stretch = chain([first], islice(pieces, count - 1))
        _run_stretch(stretch, num_frames, [matcher], [ledger], advance, tracker)
    return ledger


def _pieces(prepared: Prepared, settings: Settings, matcher: Matcher) -> Iterator[_Piece]:
    recording = prepared.recording
    size = max(1, round(settings.chunk_s * recording.sampling_frequency))
    for segment, origin in enumerate(segment_bounds(recording)[:-1].tolist()):
        chunks = prepared.front_end.chunks(recording, segment, 0, recording.get_num_samples(segment), size)
        yield from (_Piece(segment, origin, span) for span in matcher.spans(chunks))


def _run_stretch(
    pieces: Iterator[_Piece],
    planned_frames: int,
    matchers: Sequence[Matcher],
    ledgers: Sequence[Ledger],
    advance: Callable[[int], None],
    tracker: Tracker | None = None,
) -> None:
    """Run pieces on chips whose cells stay as they are, and enter it all in their ledgers."""
    first = next(pieces)
    counter = ReadCounter(matchers[0], planned_frames, first.origin + first.span.first)

    def work(piece: _Piece) -> tuple[_Piece, Scene | None, Reads, list[tuple[Decided, Clipping]]]:
        scene = matchers[0].look(piece.span)
        results = [matcher.work(scene, RECORDING_STREAM, piece.origin) for matcher in matchers]
        return piece, scene if tracker else None, counter.count(scene, piece.origin), results

    total = None
    for piece, scene, reads, results in ordered_map(work, chain([first], pieces)):
        total = reads if total is None else total + reads
        for ledger, (decided, clipping) in zip(ledgers, results, strict=True):
            ledger.enter(piece.segment, decided, clipping)
        if tracker is not None and scene is not None:
            found = without_repeats(results[0][0].spikes, matchers[0].decision.refractory)
            tracker.add(scene.admitted, found.moved(scene.lead - piece.span.first))
        advance(piece.span.count)
    assert total is not None
    for ledger, matcher in zip(ledgers, matchers, strict=True):
        ledger.close_stretch(matcher, counter, total, tracker)
