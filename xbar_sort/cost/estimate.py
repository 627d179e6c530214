"""An analytical estimate of a chip's activity at a given spike rate, for a program that has not been run."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from xbar_sort.compiler.program import Program
from xbar_sort.cost.backend import DigitalBackend
from xbar_sort.cost.workload import Activity
from xbar_sort.crossbar.converters import top_code
from xbar_sort.crossbar.power import row_loads
from xbar_sort.errors import InputError

_NUM_DRIVES = 32
_DURATION_S = 60.0
# With no waveforms, a spike is beyond the threshold for this long, on the channels that its filter watches.
_SPIKE_S = 0.5e-3


@dataclass(frozen=True)
class ExpectedFiring:
    """The expected firing, from which a decision rule estimates its own operation counts.

    Attributes
    ----------
    num_scores
        The scores that the filters give in all.
    num_spikes, spikes_per_frame
        The spikes of each unit, in all and for each sample.
    awake_share
        The share of the time that a filter is awake, on average.
    woken_frames : (units, filters)
        The samples for which one spike of a unit wakes each filter.
    """

    num_scores: int
    num_spikes: float
    spikes_per_frame: float
    awake_share: float
    woken_frames: np.ndarray


def estimate_activity(
    program: Program,
    watched: np.ndarray | None,
    backend: DigitalBackend,
    expected_operations: Callable[[ExpectedFiring], dict[str, int]],
    spike_rate_hz: float,
    *,
    waveforms: np.ndarray | None = None,
    input_rms: float = 0.05,
    noise_hz: float = 3500.0,
) -> Activity:
    """Return the expected activity counts of a minute in which every filter's unit fires as a Poisson process.

    Parameters
    ----------
    watched : (filters, channels) or None
        The channels that wake each filter, if the chip has a gate.
    expected_operations
        The decision rule's estimate of its own work.
    spike_rate_hz
        Spikes a second of each unit, background units included.
    waveforms : (filters, samples, channels)
        In units of each channel's noise level. They tell which filters a spike wakes. Without them it is taken
        to reach only the channels that its own filter watches, which is too few on a dense probe.
    input_rms
        The rms of the samples that are read, as a share of full scale. They are taken as independent and Gaussian.
    noise_hz
        The noise's rms frequency f. By Rice's formula it crosses ±zσ 2 f exp(−z²/2) times a second.
        The default is that of a flat band from 300 Hz to 6 kHz.
    """
    for name, value in {"spike_rate_hz": spike_rate_hz, "input_rms": input_rms, "noise_hz": noise_hz}.items():
        if not (isfinite(value) and value >= 0):
            raise InputError(f"{name} is {value}; give a finite number, 0 or more")
    if spike_rate_hz > 1000:
        raise InputError(f"spike_rate_hz is {spike_rate_hz:g}; give the rate of one unit, at most 1000")
    chip, num_filters = program.chip, program.shape[0]
    if waveforms is not None and (waveforms.ndim != 3 or waveforms.shape[::2] != program.shape[:2]):
        raise InputError(f"waveforms must have the shape ({num_filters}, samples, {program.shape[1]})")
    num_frames, spikes = round(_DURATION_S * backend.rate), spike_rate_hz * _DURATION_S
    woken, awake, crossings = _gate(program, watched, backend.rate, spike_rate_hz / backend.rate, waveforms, noise_hz)
    filter_frames, block_frames = np.split(np.rint(awake * num_frames).astype(np.int64), [num_filters])

    widest = max((len(block.taps) for block in program.blocks), default=0)
    drives = np.random.default_rng(0).normal(0, input_rms, (_NUM_DRIVES, max(widest, 256))).clip(-1, 1)
    if chip.inputs.bits is not None:
        drives = np.rint(drives * top_code(chip.inputs.bits)) / top_code(chip.inputs.bits)
    duty, pulses = (load.mean() / _NUM_DRIVES for load in row_loads(drives, chip.inputs))
    reads = [np.full(len(block.taps), n) for block, n in zip(program.blocks, block_frames, strict=True)]

    firing = ExpectedFiring(
        int(filter_frames.sum()),
        spikes,
        spike_rate_hz / backend.rate,
        awake[:num_filters].mean(),
        woken[:, :num_filters],
    )
    return Activity(
        num_frames=num_frames,
        filter_frames=filter_frames,
        block_frames=block_frames,
        row_duty=tuple(duty * rows for rows in reads),
        block_pulses=np.array([pulses * rows.sum() for rows in reads]),
        drives=tuple(drives[:, : len(rows)] for rows in reads),
        crossings=round(crossings * num_frames),
        operations=expected_operations(firing),
        num_spikes=round(spikes * backend.num_reported),
    )


def _gate(
    program: Program,
    watched: np.ndarray | None,
    rate: float,
    spikes_per_frame: float,
    waveforms: np.ndarray | None,
    noise_hz: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Estimate how often the spike detector enables each filter and each block.

    The results are the samples for which one spike of each unit enables each of them, the share of the time that each
    is enabled, and the threshold crossings for each sample. Filters come first, and then blocks.
    """
    num_filters, z = program.shape[0], program.chip.gate.threshold
    groups = [*np.arange(num_filters)[:, None], *(block.filters for block in program.blocks)]
    if watched is None or z is None:
        return np.zeros((num_filters, len(groups))), np.ones(len(groups)), 0.0
    # A volatile cell is taken for a comparator that wakes half a bin more on each side.
    size, tail = program.chip.gate.bin_samples(rate), 2 * float(ndtr(-z))
    reach = program.chip.gate.reach(rate) + size // 2
    if waveforms is None:
        beyond = np.repeat(watched[:, None], max(1, round(_SPIKE_S * rate)), axis=1).astype(float)
    else:
        beyond = (ndtr(np.abs(waveforms) - z) + ndtr(-np.abs(waveforms) - z) - tail).clip(0, 1)
    masks = np.stack([watched[group].any(axis=0) for group in groups], axis=1).astype(float)
    hazards = np.pad(-np.log1p(-beyond.clip(max=1 - 1e-9)) @ masks, ((0, 0), (reach, reach), (0, 0)))
    in_reach = uniform_filter1d(hazards, 2 * reach + 1, axis=1, mode="constant") * (2 * reach + 1)
    woken = -np.expm1(-in_reach.clip(min=0)).sum(axis=1)
    passes = min(2 * noise_hz / rate * np.exp(-(z**2) / 2), tail)
    by_noise = masks.sum(axis=0) * (2 * reach * passes - np.log1p(-tail))
    channels = watched.any(axis=0)
    crossings = channels.sum() * tail + spikes_per_frame * beyond[..., channels].sum()
    if size > 1:
        spikes = spikes_per_frame * beyond[..., channels].max(axis=1).sum()
        crossings = min(channels.sum(), crossings + (size - 1) * (spikes + channels.sum() * passes / 2))
    return woken, -np.expm1(-by_noise - spikes_per_frame * woken.sum(axis=0)), float(crossings)
