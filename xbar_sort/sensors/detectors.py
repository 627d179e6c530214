"""A cell on each channel as a spike detector: the read schedule, the resets and the noise band."""

from dataclasses import dataclass

import numpy as np

from xbar_sort.errors import InputError
from xbar_sort.sensors.drive import SATURATED_HEADROOM, Amplifier, amplifier_for, drive_warnings
from xbar_sort.sensors.signals import Signal
from xbar_sort.switching.cells import Cells
from xbar_sort.switching.descriptions import DetectorCard, Reads
from xbar_sort.switching.power import full_pulse_energy_j, read_energy_j

# The noise band is estimated from one noise sample for each batch.
MIN_BATCHES = 10
MAX_READS = 30_000_000


@dataclass(frozen=True)
class Detection:
    """The resistance reads of a detector's cells. The arrays' first two axes are devices and channels.

    Attributes
    ----------
    edges : (bins + 1,)
        The sample indices between bins.
    resets : (bins,)
        Marks the bins before which the cells were reset.
    before_ohm, after_ohm, change, peak_v : (..., bins)
        The reads around each bin, their relative change, and the largest voltage in it.
    noise : (..., batches − 1)
        The relative change over each pause between two batches.
    band : (..., 2)
        Relative changes between these two count as noise.
    threshold_v, energy_j
        Each cell's negative threshold, and what it dissipated.
    num_reads
        The number of times that each cell was read.
    """

    edges: np.ndarray
    resets: np.ndarray
    before_ohm: np.ndarray
    after_ohm: np.ndarray
    change: np.ndarray
    peak_v: np.ndarray
    noise: np.ndarray
    band: np.ndarray
    amplifier: Amplifier
    threshold_v: np.ndarray
    energy_j: np.ndarray
    num_reads: int
    warnings: list[str]

    @property
    def flagged(self) -> np.ndarray:
        """A mask of the bins whose change leaves the noise band, and so counts as a spike. Dead channels have none."""
        change, live = self.change, self.amplifier.gains != 0
        return ((change < self.band[..., :1]) | (change > self.band[..., 1:])) & live[..., None]


def check_schedule(reads: Reads, num_samples: int, num_cells: int) -> None:
    if num_samples < MIN_BATCHES * reads.batch_samples:
        raise InputError(
            f"{num_samples} samples are under {MIN_BATCHES} batches, too few for a noise band; give a longer "
            "recording, or lower reads.batch_samples"
        )
    if (count := num_cells * num_samples / reads.batch_samples * reads.per_batch) > MAX_READS:
        raise InputError(
            f"the run would keep {count:.3g} reads, over the limit of {MAX_READS:.0e}; take the first "
            f"{MAX_READS / count:.1%} with --duration-s (duration_s), or use fewer devices or longer bins"
        )


def bin_edges(reads: Reads, num_samples: int) -> np.ndarray:
    """Return the sample indices between bins. Bins restart with each batch, so a batch's last may be short."""
    within = np.arange(0, reads.batch_samples, reads.bin_samples)
    starts = (np.arange(0, num_samples, reads.batch_samples)[:, None] + within).ravel()
    return np.append(starts[starts < num_samples], num_samples)


def noise_band(noise: np.ndarray, band: str, sigmas: float) -> np.ndarray:
    """Return the low and the high edge of the noise band, from noise samples along the last axis.

    The negative band takes the falls alone, as a rise is the cell relaxing. With under two falls it takes
    the steps between samples instead, in which the relaxation cancels.
    """
    if band == "both":
        mean, spread = noise.mean(axis=-1), sigmas * noise.std(axis=-1)
        return np.stack([mean - spread, mean + spread], axis=-1)
    falls = np.ma.masked_less_equal(-noise, 0)
    steps = np.abs(np.diff(noise)) / np.sqrt(2)
    own, fallback = (sizes.mean(axis=-1) + sigmas * sizes.std(axis=-1) for sizes in (falls, steps))
    low = -np.where(falls.count(axis=-1) >= 2, np.ma.filled(own, 0), fallback)
    return np.stack([low, np.full_like(low, np.inf)], axis=-1)


def detect(signal: Signal, card: DetectorCard, devices: int = 1, seed: int = 0) -> Detection:
    """Apply the signal to ``devices`` cells on each channel, and read them on the card's schedule."""
    reads, drive, shape = card.reads, card.drive, (devices, len(signal.levels))
    check_schedule(reads, signal.num_samples, devices * shape[1])
    cells = Cells(card.cell, shape, np.random.default_rng(seed), min(drive.pulse_s, 1 / signal.rate))
    amplifier, edges = amplifier_for(signal, drive, cells), bin_edges(reads, signal.num_samples)
    starts = edges[:-1]
    opens = starts % reads.batch_samples == 0
    reset_samples = reads.batch_samples * reads.reset_batches if reads.reset_batches else signal.num_samples
    resets = (starts % reset_samples == 0) & (starts > 0)
    paused, before, after, peak = np.zeros((4, *shape, len(starts)), np.float32)
    energy, saturated = np.zeros((2, *shape))
    for span in signal.spans(step=reads.batch_samples):
        part = slice(*np.searchsorted(starts, [span.first, span.first + span.count]))
        stops, pauses = edges[1:][part] - span.first, reads.pause_s * opens[part]
        played = cells.play(span.samples, *amplifier, stops, 1 / signal.rate, drive.limit_v, pauses, resets[part])
        all_reads = cells.read(np.stack(played[:3], axis=-1).reshape(*shape, -1))
        paused[..., part], before[..., part], after[..., part] = (all_reads[..., index::3] for index in range(3))
        peak[..., part] = played.peak_v
        energy += played.energy_j.sum(axis=-1)
        saturated += (cells.headroom(played.before_ohm) < SATURATED_HEADROOM).sum(axis=-1)
    # One read ends a bin and starts the next. A batch has a read of its own, and another after a reset.
    before[..., 1:] = np.where(opens[1:], before[..., 1:], after[..., :-1])
    before[..., opens & ~resets] = paused[..., opens & ~resets]
    expected, ends = before, after[..., :-1][..., opens[1:]]
    if reads.subtract_relaxation:
        expected, ends = cells.relaxed(before, np.diff(edges) / signal.rate), cells.relaxed(ends, reads.pause_s)
    noise = paused[..., opens][..., 1:] / ends - 1
    for ohm in (after, paused[..., opens], before[..., resets]):
        energy += np.sum(read_energy_j(drive, ohm), axis=-1)
    energy += np.sum(full_pulse_energy_j(drive, paused[..., resets]), axis=-1)
    thresholds = cells.thresholds_v[..., 0]
    memory = min(signal.num_samples, reset_samples, (card.cell.relaxation_s or np.inf) * signal.rate)
    switched = peak.min(axis=-1) < -thresholds
    return Detection(
        edges=edges,
        resets=resets,
        before_ohm=before,
        after_ohm=after,
        change=after / expected - 1,
        peak_v=peak,
        noise=noise,
        band=noise_band(noise, reads.band, reads.band_sigmas),
        amplifier=amplifier,
        threshold_v=-thresholds,
        energy_j=energy,
        num_reads=len(starts) + int(opens.sum() + resets.sum()),
        warnings=list(
            drive_warnings(
                signal, drive, cells, amplifier, switched, saturated / len(starts), memory, memory == signal.num_samples
            )
        ),
    )
