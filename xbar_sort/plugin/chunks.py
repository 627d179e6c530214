"""Sorting any chunk of a recording on its own, with the spikes that a pass over all of it would give."""

import pickle
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, Templates

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.plugin.job import with_overrides
from xbar_sort.sorting.api.arguments import checked_settings
from xbar_sort.sorting.api.assembly import sort_prepared
from xbar_sort.sorting.api.result import SortResult
from xbar_sort.sorting.inputs.settings import check_recording
from xbar_sort.sorting.matching.activity_counter import bad_frames
from xbar_sort.sorting.pipeline.compilation import prepare
from xbar_sort.sorting.pipeline.run import make_matcher
from xbar_sort.sorting.preprocessing.traces import check_finite, segment_bounds
from xbar_sort.sorting.rules.interface import BORDER
from xbar_sort.sorting.rules.registry import RULES
from xbar_sort.spikes.chunks import Chunk
from xbar_sort.spikes.trains import Spikes, without_repeats
from xbar_sort.threads import ordered_map, reproducible_threads

_WHOLE_RUN_ONLY = ("track_drift_s", "compare_ideal", "compare_with", "program")


class ChunkSorter:
    """Sorts any of SpikeInterface's chunks on one calibrated chip.

    The work is cut at the same samples as in `sort`, so that even the rounding is the same.

    Attributes
    ----------
    margin
        The samples that a chunk needs on each side.
    peak_channels
        Each unit's largest channel, by its index in the recording.
    notes
        What calibration warns of.
    """

    def __init__(self, recording: BaseRecording, templates: Templates, **options: Any) -> None:
        for name in _WHOLE_RUN_ONLY:
            if options.pop(name, None):
                raise InputError(f'the matching method does not take {name}; use run_sorter("xbar_sort") for that')
        self._settings = settings = checked_settings(**with_overrides(**{"device": "cpu", **options}))
        check_recording(recording)
        if not RULES[settings.rule].takes_templates:
            raise InputError(f'the rule {settings.rule} matches no templates; use run_sorter("xbar_sort") for it')
        if settings.chip.gate.is_volatile:
            raise InputError('a volatile gate remembers earlier chunks; use run_sorter("xbar_sort") for this chip')
        with reproducible_threads(settings.device):
            self._setup, self._sorter = setup, sorter = prepare(recording, templates, settings)
            matcher = make_matcher(setup, sorter, settings, settings.seed)
        self._matcher = None if matcher is None else replace(matcher, cpu_chunks=True)
        self._front_end, self.notes = setup.front_end.on_chip(settings.chip), setup.notes
        self._channel_ids, self._order = recording.channel_ids, recording.ids_to_indices(setup.recording.channel_ids)
        self._bounds = segment_bounds(recording).tolist()
        self.margin, self.peak_channels = 0, np.zeros(templates.num_units, np.int64)
        if self._matcher is not None and (stored := sorter.templates()) is not None:
            peaks = np.abs(stored.templates_array).max(axis=1).argmax(axis=1)
            self.peak_channels = recording.ids_to_indices(stored.channel_ids)[peaks]
            decider = self._matcher.decider
            # A spike's time is offset from its peak, and a chunk may find a spike of the chunk before again.
            self._reach = int(np.abs(sorter.units.shifts).max()) + 2 * (decider.refractory + BORDER)
            context = decider.margin + max(self._matcher.context) + self._front_end.context_samples
            self.margin = self._reach + self._matcher.chunk_frames + context

    def sort(self, stored: np.ndarray, start: int, stop: int, segment: int) -> Spikes:
        """Return the spikes from ``start`` to ``stop`` in order. ``stored`` holds those samples and the margins."""
        matcher, origin = self._matcher, self._bounds[segment]
        if matcher is None:
            return Spikes.join([])
        # The margins are zeros beyond the segment, and must stay so whatever the offset.
        length, offset = self._bounds[segment + 1] - origin, start - self.margin
        real = slice(max(0, -offset), length - offset)
        check_finite(stored[real], self._channel_ids, segment, offset + real.start)
        traces = np.zeros((len(stored), len(self._order)), np.float32)
        traces[real] = self._front_end.apply(stored[real][:, self._order])[0]
        size, (before, after) = matcher.chunk_frames, (matcher.decider.margin + side for side in matcher.context)

        def work(first: int) -> tuple[Spikes, bool]:
            count, at = min(size, length - first), first - offset
            chunk = Chunk(first, count, length - first, traces[at - before : at + count + after])
            ready = matcher.preprocess_chunk(chunk)
            return matcher.sort_chunk(chunk, ready, origin)[0].spikes, bool(np.any(bad_frames(matcher, chunk, ready)))

        firsts = range(max(0, start - self._reach) // size * size, min(length, stop + self._reach), size)
        with reproducible_threads(self._settings.device):
            found, bad = zip(*ordered_map(work, firsts), strict=True)
        if any(bad):
            note = "the chip met artefacts, saturation or a flat signal; ask for extra_outputs to see where"
            warnings.warn(note, XbarWarning, stacklevel=1)
        spikes = self._sorter.units.select(without_repeats(Spikes.join(list(found)), matcher.decider.refractory))
        spikes = spikes[(spikes.frames >= start) & (spikes.frames < stop)]
        return spikes[np.lexsort((spikes.units, spikes.frames))]

    def result(self) -> SortResult:
        """Sort the whole recording in one pass, and return the result with its cost."""
        with reproducible_threads(self._settings.device):
            return sort_prepared(self._setup, self._sorter, self._settings, [self._settings.seed])[0]

    def __getstate__(self) -> bytes:
        """Leave out the calibration data, which no worker needs. Plain pickle keeps tensors out of shared memory."""
        return pickle.dumps({name: value for name, value in vars(self).items() if name != "_setup"})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))
