"""SpikeInterface's template matchers, set up and tuned on the first half of a case."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from cases import mean_templates
from scipy import signal, stats
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording, Templates
from spikeinterface.sortingcomponents.matching import find_spikes_from_templates

from xbar_sort.io.datasets.folder import half_frame, spikes_before
from xbar_sort.io.sortings.spike_vectors import build_sorting
from xbar_sort.spikes.scoring import score_units

PEERS = ("wobble", "wobble-whitened", "circus-omp", "circus-omp-whitened")

# Wobble's defaults are in µV, so traces are scaled to the noise of a typical recording in µV.
NOISE_LEVEL = 10.0
# Wobble's threshold and circus-omp's least amplitude. Each starts with the default, which so wins a tie.
THRESHOLDS = {
    "wobble": (50, 1000, 2000, 4000, 7000, 10000, 14000, 20000, 28000, 40000, 56000, 80000),
    "circus-omp": (0.6, 0.5, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95),
}
# Thresholds are tried on at most this many values (samples × channels): 10 s of 32 channels at 30 kHz.
MAX_TUNING_VALUES = 9_600_000
LEAD_IN_S = 0.1


@dataclass(frozen=True)
class Setup:
    """A matcher with its traces and templates."""

    engine: str
    traces: np.ndarray
    templates: Templates
    band_passed: bool
    threshold: float

    def match(self, start: int, end: int) -> BaseSorting:
        rate = self.templates.sampling_frequency
        rank = min(5, self.traces.shape[1])
        if self.engine == "wobble":
            options = {"parameters": {"threshold": self.threshold, "approx_rank": rank}}
        else:
            options = {"amplitudes": [self.threshold, np.inf], "rank": rank}
        spikes = find_spikes_from_templates(
            NumpyRecording(self.traces[start:end], rate),
            self.templates,
            method=self.engine,
            method_kwargs=options,
            # circus-omp's documentation advises chunks of 100 ms.
            job_kwargs={"n_jobs": 1, "chunk_duration": "100ms", "progress_bar": False},
        )
        return build_sorting(
            spikes["segment_index"],
            spikes["sample_index"] + start,
            spikes["cluster_index"],
            unit_ids=self.templates.unit_ids,
            sampling_frequency=rate,
            num_segments=1,
        )


def run_peer(peer: str, recording: BaseRecording, first_half: BaseSorting) -> tuple[BaseSorting, dict[str, Any]]:
    """The spikes that one of `PEERS` finds in the second half, and its best settings on the first.

    It tries each threshold, with and without a band-pass unless the recording is marked as filtered.
    """
    engine, half = peer.removesuffix("-whitened"), half_frame(recording)
    rate = recording.sampling_frequency
    tuning_end = tuning_frames(recording)
    labels = spikes_before(first_half, tuning_end)
    setups = []
    for band_pass in (False,) if recording.is_filtered() else (False, True):
        traces = condition(recording, band_pass, whiten=peer != engine)
        templates = mean_templates(NumpyRecording(traces[:half], rate), first_half)
        setup = Setup(engine, traces, templates, band_pass, 0)
        setups += [replace(setup, threshold=threshold) for threshold in THRESHOLDS[engine]]
    best = max(setups, key=lambda setup: score_units(labels, setup.match(0, tuning_end))["f1"].mean())
    found = best.match(half - round(LEAD_IN_S * rate), recording.get_num_samples())
    return found, {"threshold": best.threshold, "band_passed": best.band_passed}


def tuning_frames(recording: BaseRecording) -> int:
    """The length of the start on which thresholds are tried."""
    return min(half_frame(recording), MAX_TUNING_VALUES // recording.get_num_channels())


def noise_level(traces: np.ndarray) -> np.floating:
    return np.median(stats.median_abs_deviation(traces, axis=0, scale="normal"))


def condition(recording: BaseRecording, band_pass: bool, whiten: bool) -> np.ndarray:
    """Traces without their offsets and at `NOISE_LEVEL`. Every statistic comes from the first half."""
    half, rate = half_frame(recording), recording.sampling_frequency
    traces = recording.get_traces().astype(np.float32)
    traces -= np.median(traces[:half], axis=0)
    if band_pass:
        sections = signal.butter(3, [300, min(6000, 0.45 * rate)], "bandpass", fs=rate, output="sos")
        traces = signal.sosfiltfilt(sections, traces, axis=0).astype(np.float32)
    if whiten:
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(traces[:half].T)))
        traces = traces @ (axes / np.sqrt(variances) @ axes.T).astype(np.float32)
    return np.ascontiguousarray(traces * (NOISE_LEVEL / noise_level(traces[:half])), dtype=np.float32)
