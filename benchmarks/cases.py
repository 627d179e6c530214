"""The labelled recordings that accuracy is quoted on."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import io, signal, stats
from spikeinterface.core import (
    BaseRecording,
    BaseSorting,
    NumpyRecording,
    NumpySorting,
    Templates,
    estimate_templates,
)
from spikeinterface.core.generate import generate_single_fake_waveform

from xbar_sort.errors import InputError
from xbar_sort.io.datasets.folder import DATASET_FILE, dataset_origin, half_frame, make_dataset, spikes_before
from xbar_sort.io.datasets.recipes import load_recipe
from xbar_sort.io.reading import existing_path, read_json
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.sortings.formats import read_templates

SEEDED_CASES = ("paper", "hard", "planted", "look_alike")
CASES = (*SEEDED_CASES, "quiroga_labelled", "hc1_d533101_5s")
LOCUST_FORMAT = {"sampling_rate": 15000, "num_channels": 4, "dtype": "int16"}

PLANTED_UNITS = 3
PLANTED_PEAK_TO_NOISE = 9
PLANTED_RATE_HZ = 10
_OVERSAMPLING = 16
_LOOK_ALIKES = ((1.0, 0.65, 0.4, 0.3), (1.0, 0.4, 0.65, 0.3))


@dataclass(frozen=True)
class Case:
    """A recording and its true spikes. A method may see `first_half`; `truth` is for scoring."""

    recording: BaseRecording
    truth: BaseSorting

    @property
    def half_frame(self) -> int:
        return half_frame(self.recording)

    @property
    def first_half(self) -> BaseSorting:
        return spikes_before(self.truth, self.half_frame)


def load_case(name: str, seed: int, data: Path, cache: Path) -> Case:
    """One of `CASES`, from the outside data in `data`. Simulated sets are made once, in `cache`."""
    if name == "planted":
        return planted_case(locust_trial(data, 1 + seed % 2), seed)
    if name == "look_alike":
        return look_alike_case(locust_trial(data, 1 + seed % 2), seed)
    if name == "quiroga_labelled":
        # The file says 10 kHz, but the set was published at 24 kHz. Its times are the spikes' onsets.
        return _labelled_mat(data / name / "C_Easy1_noise015_5sec.mat", 24000, peak_offset=22)
    if name == "hc1_d533101_5s":
        return _labelled_mat(data / name / "harris_d533101_5sec.mat", 10000, peak_offset=-28)
    return _simulated(name, seed, data / "mearec_neuronexus32" / "templates.h5", cache)


def locust_path(data: Path, trial: int) -> Path:
    return data / "locust_tetrode" / f"locust_trial_{trial:02}.raw"


def locust_trial(data: Path, trial: int) -> BaseRecording:
    return read_recording(locust_path(data, trial), **LOCUST_FORMAT)


def mean_templates(recording: BaseRecording, sorting: BaseSorting) -> Templates:
    """Each unit's mean waveform from 1 ms before its spikes to 2 ms after, in the recording's own units."""
    rate = recording.sampling_frequency
    before, after = round(1e-3 * rate), round(2e-3 * rate)
    waveforms = estimate_templates(
        recording.astype("float32"),
        sorting.to_spike_vector(),
        sorting.unit_ids,
        before,
        after,
        return_in_uV=False,
        n_jobs=1,
        progress_bar=False,
    )
    return Templates(
        waveforms, rate, before, is_in_uV=False, channel_ids=recording.channel_ids, unit_ids=sorting.unit_ids
    )


def planted_case(host: BaseRecording, seed: int) -> Case:
    """Add three known units to a real recording, whose own spikes stay in and have no label.

    Unit k is largest on channel k, where its trough is 9 times that channel's robust noise (the median
    absolute deviation, scaled to a standard deviation). It fires at 10 Hz with a dead time of 3 ms, at one
    amplitude, and each spike falls on a random sixteenth of a sample.
    """
    rng = np.random.default_rng(seed)
    rate = host.sampling_frequency
    traces = host.get_traces().astype(np.float64)
    noise = stats.median_abs_deviation(traces, axis=0, scale="normal")
    trains = {}
    for unit in range(PLANTED_UNITS):
        shape = _spike_shape(rng, rate * _OVERSAMPLING)
        footprint = rng.uniform(0.2, 0.8, traces.shape[1])
        footprint[unit] = 1
        waveform = np.outer(shape, footprint) * PLANTED_PEAK_TO_NOISE * noise[unit]
        trains[unit] = _plant(traces, waveform, rate, rng)
    return _case_of(host, traces, trains)


def look_alike_case(host: BaseRecording, seed: int) -> Case:
    """Add two units that differ only a little to a real recording, whose own spikes stay in and have no label.

    They have one shape in time, and are largest on the first channel. On the next two channels one has 0.65 and 0.4 of
    that size, and the other 0.4 and 0.65. Their size and firing are as in `planted_case`.
    """
    rng = np.random.default_rng(seed)
    rate = host.sampling_frequency
    traces = host.get_traces().astype(np.float64)
    noise = stats.median_abs_deviation(traces[:, 0], scale="normal")
    shape = _spike_shape(rng, rate * _OVERSAMPLING) * PLANTED_PEAK_TO_NOISE * noise
    trains = {unit: _plant(traces, np.outer(shape, sizes), rate, rng) for unit, sizes in enumerate(_LOOK_ALIKES)}
    return _case_of(host, traces, trains)


def _plant(traces: np.ndarray, waveform: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Add the spikes of an oversampled waveform (samples, channels) to ``traces``, and return their troughs' times."""
    intervals_s = 3e-3 + rng.exponential(1 / PLANTED_RATE_HZ - 3e-3, int(len(traces) / rate / 3e-3))
    onsets = (np.cumsum(intervals_s) * rate * _OVERSAMPLING).astype(np.int64)
    onsets = onsets[onsets + len(waveform) < (len(traces) - 1) * _OVERSAMPLING]
    for onset in onsets:
        skipped = -onset % _OVERSAMPLING
        start, samples = (onset + skipped) // _OVERSAMPLING, waveform[skipped::_OVERSAMPLING]
        traces[start : start + len(samples)] += samples
    return np.rint((onsets + waveform.min(axis=1).argmin()) / _OVERSAMPLING).astype(np.int64)


def _case_of(host: BaseRecording, traces: np.ndarray, trains: dict[int, np.ndarray]) -> Case:
    rate = host.sampling_frequency
    recording = NumpyRecording(np.rint(traces).astype(host.get_dtype()), rate)
    return Case(recording, NumpySorting.from_unit_dict(trains, rate))


def _spike_shape(rng: np.random.Generator, rate: float) -> np.ndarray:
    """SpikeInterface's model of an extracellular spike, passed from 300 to 5000 Hz, with a trough of -1."""
    shape = generate_single_fake_waveform(
        rate,
        ms_before=3.0,
        ms_after=7.0,
        positive_amplitude=rng.uniform(0.15, 0.4),
        depolarization_ms=rng.uniform(0.15, 0.3),
        repolarization_ms=rng.uniform(0.5, 0.9),
        recovery_ms=rng.uniform(1.0, 1.5),
        dtype="float64",
    )
    shape = signal.sosfilt(signal.butter(1, [300, 5000], "bandpass", fs=rate, output="sos"), shape)
    return shape / -shape.min()


def _labelled_mat(path: Path, rate: float, peak_offset: int) -> Case:
    content = io.loadmat(existing_path(path))
    peaks = content["true_spike_times"].ravel().astype(np.int64) + peak_offset
    labels = content["true_spike_class"].ravel().astype(np.int64)
    return Case(
        NumpyRecording(np.ascontiguousarray(content["data"].T), rate),
        NumpySorting.from_samples_and_labels([peaks], [labels], rate),
    )


def _simulated(name: str, seed: int, library: Path | None, cache: Path) -> Case:
    recipe, folder = load_recipe(name), cache / f"{name}-{seed}"
    library = library if recipe.mearec else None
    if not folder.exists():
        make_dataset(recipe, folder, seed, library)
    if not dataset_origin(recipe, seed, library).items() <= read_json(folder / DATASET_FILE).items():
        raise InputError(f"{folder} was made from another recipe or library; delete it, or use another cache")
    return Case(read_recording(folder), read_templates(folder / "ground_truth"))
