"""Sorting any chunk of a recording on its own, with the spikes that a pass over all of it would give."""

import pickle
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from spikeinterface.core import BaseRecording, Templates

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.plugin.job import checked_request
from xbar_sort.sorting.api.assembly import make_result
from xbar_sort.sorting.api.result import SortResult
from xbar_sort.sorting.matching.activity_counter import bad_frames
from xbar_sort.sorting.matching.matcher import RECORDING_STREAM
from xbar_sort.sorting.pipeline.compiled_sorter import named_spikes, named_templates
from xbar_sort.sorting.pipeline.run import run_chips
from xbar_sort.sorting.preprocessing.front_end import SETTLE_S
from xbar_sort.sorting.preprocessing.traces import check_finite, segment_bounds
from xbar_sort.sorting.rules.pursuit.tables import BORDER
from xbar_sort.spikes.chunks import Chunk
from xbar_sort.spikes.trains import Spikes, without_repeats
from xbar_sort.threads import ordered_map, reproducible_threads

_WHOLE_RUN_ONLY = ("track_drift_s", "compare_ideal", "compare_with", "program")


class ChunkSorter:
    """A chunk is sorted in the spans that ``sort`` would use, so that even the rounding is the same.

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
        self._request = request = checked_request(recording, templates, **{"device": "cpu", **options})
        if request.chip.gate.is_volatile:
            raise InputError('a volatile gate remembers earlier chunks; use run_sorter("xbar_sort") for this chip')
        with reproducible_threads(request.device):
            self._prepared = prepared = request.prepare()
            matcher = prepared.matcher(request.settings.seed, request.device)
        self._matcher = None if matcher is None else replace(matcher, cpu_chunks=True)
        self._program, self._front_end, self.notes = prepared.program, prepared.front_end, prepared.notes
        self._channel_ids, self._order = recording.channel_ids, recording.ids_to_indices(prepared.recording.channel_ids)
        self._bounds, self._threads = segment_bounds(recording).tolist(), torch.get_num_threads()
        self.margin, self.peak_channels = 0, np.zeros(templates.num_units, np.int64)
        if self._matcher is not None and (stored := named_templates(self._program)) is not None:
            peaks = np.abs(stored.templates_array).max(axis=1).argmax(axis=1)
            self.peak_channels = recording.ids_to_indices(stored.channel_ids)[peaks]
            decision = self._matcher.decision
            # A spike's time lies off its peak, and a span's spikes may repeat those of the span before.
            self._reach = int(np.abs(self._program._shifts).max()) + 2 * (decision.refractory + BORDER)
            settling = 0 if self._front_end.sections is None else round(SETTLE_S * recording.sampling_frequency)
            context = decision.margin + max(self._matcher.context) + settling
            self.margin = self._reach + self._matcher.chunk_frames + context

    def sort(self, stored: np.ndarray, start: int, stop: int, segment: int) -> Spikes:
        """The spikes from ``start`` to ``stop``, in order. ``stored`` holds those samples and the margins."""
        matcher, origin = self._matcher, self._bounds[segment]
        if matcher is None:
            return Spikes.join([])
        # The margins are zeros beyond the segment, and must stay so whatever the offset.
        length, offset = self._bounds[segment + 1] - origin, start - self.margin
        real = slice(max(0, -offset), length - offset)
        check_finite(stored[real], self._channel_ids, segment, offset + real.start)
        traces = np.zeros((len(stored), len(self._order)), np.float32)
        traces[real] = self._front_end.apply(stored[real][:, self._order], None)[0]
        size, (before, after) = matcher.chunk_frames, (matcher.decision.margin + side for side in matcher.context)

        def work(first: int) -> tuple[Spikes, bool]:
            count, at = min(size, length - first), first - offset
            scene = matcher.look(Chunk(first, count, length - first, traces[at - before : at + count + after]))
            return matcher.work(scene, RECORDING_STREAM, origin)[0].spikes, bool(np.any(bad_frames(matcher, scene)))

        firsts = range(max(0, start - self._reach) // size * size, min(length, stop + self._reach), size)
        with reproducible_threads(self._request.device):
            found, bad = zip(*ordered_map(work, firsts), strict=True)
        if any(bad):
            note = "the chip met artefacts, saturation or a flat signal; ask for extra_outputs to see where"
            warnings.warn(note, XbarWarning, stacklevel=1)
        spikes = named_spikes(self._program, without_repeats(Spikes.join(list(found)), matcher.decision.refractory))
        spikes = spikes[(spikes.frames >= start) & (spikes.frames < stop)]
        return spikes[np.lexsort((spikes.units, spikes.frames))]

    def result(self) -> SortResult:
        """That of one pass over the whole recording."""
        request, seed = self._request, self._request.settings.seed
        with reproducible_threads(request.device):
            (ledger,) = run_chips(self._prepared, request.settings, [seed], request.device, lambda _: None)
        return make_result(request, self._prepared, seed, ledger)

    def restore_threads(self) -> None:
        """Jobs that are threads change torch's count of threads, and put it back, in any order."""
        torch.set_num_threads(self._threads)

    def __getstate__(self) -> bytes:
        """A worker needs no calibration traces. Plain pickle keeps the tensors out of shared memory."""
        return pickle.dumps({name: value for name, value in vars(self).items() if name != "_prepared"})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))
