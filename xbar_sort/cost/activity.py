"""What a sorter's chip has to hold, and what it did in a run: the two things that its cost is made from."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


def window_capacity(num_filters: int) -> int:
    """The most spikes that the pursuit holds for one window."""
    return 4 * num_filters + 8


@dataclass(frozen=True)
class GateCell:
    """What a volatile gate's cell dissipates for a sample outside and inside a flagged bin, and for a read."""

    quiet_j: float
    flagged_j: float
    read_j: float


@dataclass(frozen=True)
class DigitalBackend:
    """The digital side of a sorter.

    Attributes
    ----------
    rate, num_channels
        Of the recording, in Hz.
    num_reported
        The first so many filters are named units. The rest are background, which is never sent out.
    filter_sections
        Second-order sections of the band-pass on each channel; 0 if only the offset is removed.
    watched
        A (filters, channels) mask of the channels that wake each filter, or None with no gate.
    window_after
        Samples from a spike's peak to the last that its filter takes.
    decision_delay
        Further samples that the rule waits, at most, before a spike is settled.
    decision_span
        Frames of scores that the rule holds for each filter.
    num_overlaps, overlap_length
        The pursuit's table: pairs of filters, and lags for each. Both are 0 under the paper's rule.
    blanker_lead
        Samples that the blanker looks ahead.
    tracked_window, tracked_channels
        With drift tracking, the samples and channels of the sum that is kept for each filter.
    """

    rule: Literal["pursuit", "paper"]
    rate: float
    num_channels: int
    num_reported: int
    filter_sections: int
    watched: np.ndarray | None
    window_after: int
    decision_delay: int
    decision_span: int
    num_overlaps: int
    overlap_length: int
    blanker_lead: int = 0
    tracked_window: int = 0
    tracked_channels: int = 0
    gate_cell: GateCell | None = None


@dataclass(frozen=True)
class Activity:
    """Counts over a run. Scores of sleeping filters are never made, stored or compared.

    Attributes
    ----------
    num_frames
        Samples on each channel.
    filter_frames : (filters,)
        Frames at which each filter was awake. Its converters, in every block, worked at just those.
    block_frames : (blocks,)
        Frames at which each block was read: those at which any of its filters was awake.
    row_duty : for each block, (rows,)
        The sum over those frames of the row's squared voltage times its duration, in full-scale reads: x² for
        amplitude inputs, |x| for pulse widths and the number of set bits for bit-serial inputs.
    row_pulses : for each block, (rows,)
        How often the row was driven at all: samples that are not zero, or set bits.
    drives : for each block, (some frames, rows)
        Inputs at some of those frames, spread over the run, as shares of full scale.
    crossings
        Samples that passed the gate's threshold, or that lay in a bin that its volatile cell flagged.
    comparisons, fits, subtractions
        The rule's work: scores compared, amplitudes and likelihoods worked out, and multiply-adds of a table
        entry into a score.
    num_spikes
        Spikes of named units that were sent out.
    tracked_spikes, rewrites
        With drift tracking: spikes that were summed, and times that the sums went out and all cells were written.
    """

    num_frames: int
    filter_frames: np.ndarray
    block_frames: np.ndarray
    row_duty: tuple[np.ndarray, ...]
    row_pulses: tuple[np.ndarray, ...]
    drives: tuple[np.ndarray, ...]
    crossings: int
    comparisons: int
    fits: int
    subtractions: int
    num_spikes: int
    tracked_spikes: int = 0
    rewrites: int = 0
