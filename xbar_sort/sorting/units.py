"""The units that the user names, cut to the sorter's window."""

from dataclasses import dataclass, replace

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.sorting.bench import Bench
from xbar_sort.sorting.footprints import footprints_of_spikes
from xbar_sort.sorting.frontend import FrontEnd, pass_templates
from xbar_sort.sorting.sizing import fit_gain
from xbar_sort.sorting.unmixing import unmixed_waveforms
from xbar_sort.sorting.waveforms import Spikes, peak_positions, recut
from xbar_sort.sorting.windows import Window

# A labelled time may lie this far from its spike's peak.
LABEL_REACH_MS = 4.0
_SINC_LOBES = 8


@dataclass(frozen=True)
class Shapes:
    """Waveforms (units, samples, channels) as the user gave them, with the spike time at sample ``nbefore``.

    Attributes
    ----------
    band_passed
        Whether they have been through the front end's filter.
    has_scale
        False if they are right only in proportion to each other.
    """

    ids: np.ndarray
    waveforms: np.ndarray
    rate: float
    nbefore: int
    in_microvolts: bool
    band_passed: bool
    has_scale: bool

    def on_channels(self, columns: np.ndarray) -> "Shapes":
        return replace(self, waveforms=self.waveforms[:, :, columns])

    def resampled(self, rate: float) -> "Shapes":
        """Lanczos interpolation. Unlike a polyphase filter, it keeps the spike time on a sample and an offset flat."""
        ratio, old = rate / self.rate, np.arange(self.waveforms.shape[1]) - self.nbefore
        new = np.arange(int(old[0] * ratio), int(old[-1] * ratio) + 1)
        lobes = (new[:, None] / ratio - old) * min(1.0, ratio)
        weights = np.sinc(lobes) * np.sinc(lobes / _SINC_LOBES) * (np.abs(lobes) < _SINC_LOBES)
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        return replace(self, waveforms=weights @ self.waveforms, rate=rate, nbefore=-int(new[0]))

    def without_offsets(self) -> np.ndarray:
        """For when the recording's offset is not known: a baseline that outweighs the spike is taken for it."""
        baselines = np.median(self.waveforms, axis=1, keepdims=True)
        return self.waveforms - baselines * (np.abs(baselines) > np.ptp(self.waveforms, axis=1, keepdims=True) / 4)


@dataclass(frozen=True)
class Units:
    """Waveforms with their peaks at the window's frame. A unit's spike time is ``shifts`` frames from its peak."""

    ids: np.ndarray
    waveforms: np.ndarray
    shifts: np.ndarray


def units_from_labels(bench: Bench, ids: np.ndarray, labels: Spikes) -> tuple[Units, Spikes]:
    """Each unit's mean waveform, and the labelled spikes moved onto their peaks."""
    calibration = bench.calibration
    reach = calibration.window(LABEL_REACH_MS, 2 * LABEL_REACH_MS)
    footprints = footprints_of_spikes(bench, calibration.traces, labels, len(ids), reach)
    means = unmixed_waveforms(calibration.traces, labels, reach, footprints, iterations=1)
    shifts = np.where(means.any(axis=(1, 2)), reach.before - peak_positions(means, calibration.levels)[0], 0)
    peaks = Spikes.of(labels.frames - shifts[labels.units], labels.units)
    waveforms = unmixed_waveforms(calibration.traces, peaks, bench.window, footprints)
    return Units(ids, waveforms * (calibration.levels > 0), shifts), peaks


def units_from_shapes(
    bench: Bench, shapes: Shapes, recording: BaseRecording, front_end: FrontEnd
) -> tuple[Units, list[str]]:
    """Given waveforms as they leave the front end, and what to warn of."""
    calibration = bench.calibration
    offsets = front_end.offsets * front_end.gains
    waveforms = shapes.waveforms if shapes.has_scale else shapes.without_offsets()
    if not shapes.in_microvolts:
        waveforms = waveforms * front_end.gains
    elif recording.get_channel_offsets() is not None:
        offsets = offsets + recording.get_channel_offsets()
    notable = np.abs(offsets) > calibration.levels / 2
    if shapes.has_scale and notable.any():
        # A mean of raw snippets holds the recording's offset; a template from centred data does not.
        baselines = np.median(waveforms, axis=1, keepdims=True)
        has_offset = (np.abs(baselines - offsets) < np.abs(offsets) / 2) & notable
        waveforms = waveforms - has_offset * offsets.astype(np.float32)
    sections = None if shapes.band_passed else front_end.sections
    waveforms = pass_templates(waveforms, sections, bench.window.length) * (calibration.levels > 0)
    gain, notes = fit_gain(waveforms, calibration, shapes.has_scale)
    return centred_units(shapes, waveforms * np.float32(gain), calibration.levels, bench.window), notes


def centred_units(shapes: Shapes, waveforms: np.ndarray, levels: np.ndarray, window: Window) -> Units:
    """The units of ``shapes``, with their ``waveforms`` cut around their peaks."""
    peaks, _ = peak_positions(waveforms, levels)
    return Units(shapes.ids, recut(waveforms, peaks, window), shapes.nbefore - peaks)
