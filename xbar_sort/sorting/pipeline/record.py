"""The record of one chip's run: its spikes, what it clipped and blanked, and its cost."""

from dataclasses import replace

import numpy as np
import torch

from xbar_sort.cost.activity import Activity, DigitalBackend
from xbar_sort.cost.pricing import compute_cost, join_costs
from xbar_sort.cost.sheet import Cost
from xbar_sort.emulator.fast import Clipping
from xbar_sort.sorting.matching.activity_counter import ActivityCounter, ReadCounts
from xbar_sort.sorting.matching.matcher import Matcher
from xbar_sort.sorting.pipeline.compiled_sorter import named_spikes, program_logic
from xbar_sort.sorting.pipeline.setup import Prepared
from xbar_sort.sorting.pipeline.tracking import Tracker
from xbar_sort.sorting.rules.interface import Decided
from xbar_sort.sorting.rules.pursuit.decider import MatchingPursuit
from xbar_sort.spikes.trains import Spikes, repeats
from xbar_sort.threads import ordered_map

_REWRITE_NOTE = "rewrites for drift take no time here, and solving their filters off the chip is not costed"


class RunRecord:
    """A run is one stretch, or with drift tracking one for each time that the cells are written.

    Attributes
    ----------
    blanked, flat
        For each channel, the frames that the blanker zeroed, and those at which it had no signal.
    opening
        The chip of the first stretch, with its digital side and what it did.
    awake_frames
        The frames at which a filter was awake, as a mean over filters.
    """

    def __init__(self, prepared: Prepared) -> None:
        recording = prepared.recording
        self._program = prepared.program
        self._lengths = [recording.get_num_samples(index) for index in range(recording.get_num_segments())]
        # For each segment: the spikes of each closed stretch, and those of each span of the open one.
        self._settled: list[list[Spikes]] = [[] for _ in self._lengths]
        self._found: dict[int, list[Spikes]] = {}
        self._costs: list[Cost] = []
        self._work = np.zeros(3, np.int64)
        self.clipping = Clipping()
        self.blanked, self.flat = np.zeros((2, recording.get_num_channels()), np.int64)
        self.awake_frames = 0.0
        self.opening: tuple[Matcher, DigitalBackend, Activity] | None = None
        self.counts = dict.fromkeys(("num_cells", "num_writes", "write_pulses", "failed_cells"), 0)

    def enter(self, segment: int, decided: Decided, clipping: Clipping) -> None:
        self._found.setdefault(segment, []).append(decided.spikes)
        self._work += decided.work
        self.clipping += clipping

    def close_stretch(
        self, matcher: Matcher, counter: ActivityCounter, reads: ReadCounts, tracker: Tracker | None
    ) -> None:
        """Price the spans entered since the last call."""
        bank, arrays = matcher.scorer.bank.to(torch.device("cpu")), matcher.scorer.arrays
        num_overlaps = len(matcher.decision.tables.neighbours) if isinstance(matcher.decision, MatchingPursuit) else 0
        logic = program_logic(replace(self._program, _bank=bank), num_overlaps)
        activity = counter.activity(reads, self._work, self._settle(matcher.decision.refractory))
        if tracker is not None:
            logic = replace(logic, tracked_window=tracker.window.length, tracked_channels=tracker.num_channels)
            activity = replace(activity, tracked_spikes=tracker.num_spikes, rewrites=int(bool(self._costs)))
        self.opening = self.opening or (matcher, logic, activity)
        on_host = {core: replace(array, conductance=array.conductance.cpu()) for core, array in arrays.items()}
        self._costs.append(compute_cost(bank.program, on_host, logic, activity, ordered_map))
        self._work[:] = 0
        self.blanked, self.flat = self.blanked + reads.blanked, self.flat + reads.flat
        self.awake_frames += float(reads.filter_frames.mean())
        num_cells = sum(block.site.rows.size * block.site.columns.size for block in bank.program.blocks)
        self.counts["num_cells"] = max(self.counts["num_cells"], num_cells)
        self.counts["num_writes"] += 1
        self.counts["write_pulses"] += sum(int(array.pulses) for array in arrays.values())
        self.counts["failed_cells"] += sum(int(array.failed) for array in arrays.values())

    def _settle(self, refractory: int) -> int:
        """Drop the open stretch's spikes that were found twice, and count those that are sent out."""
        num_sent = 0
        for segment, parts in self._found.items():
            previous = Spikes.join(self._settled[segment][-1:])
            both = Spikes.join([previous, *parts])
            new = both[~repeats(both, refractory) & (np.arange(len(both)) >= len(previous))]
            self._settled[segment].append(new)
            num_sent += len(self._named(segment, new))
        self._found.clear()
        return num_sent

    def _named(self, segment: int, found: Spikes) -> Spikes:
        spikes = named_spikes(self._program, found)
        return spikes[(spikes.frames >= 0) & (spikes.frames < self._lengths[segment])]

    def spikes(self) -> list[Spikes]:
        """Each segment's spikes of named units in order of time, by unit index and in the user's alignment."""
        segments = (self._named(segment, Spikes.join(parts)) for segment, parts in enumerate(self._settled))
        return [spikes[np.lexsort((spikes.units, spikes.frames))] for spikes in segments]

    def cost(self) -> Cost | None:
        if len(self._costs) < 2:
            return self._costs[0] if self._costs else None
        cost = join_costs(self._costs)
        return replace(cost, notes=(*cost.notes, _REWRITE_NOTE))
