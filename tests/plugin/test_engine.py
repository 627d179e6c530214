"""The matching method gives the spikes of `sort`, however SpikeInterface cuts and shares the work."""

import numpy as np
import pytest
import torch
from spikeinterface.core import BaseRecording, BaseRecordingSegment
from spikeinterface.sortingcomponents.matching import find_spikes_from_templates

import xbar_sort as xs

pytestmark = pytest.mark.filterwarnings("ignore:.*were clipped")

# So noisy that other draws would give other spikes.
NOISY = {"cell.read_noise": 0.9, "cell.write_noise_siemens": 8e-6}


def match(recording, templates, options=None, extra_outputs=False, slices=None, **job_kwargs):
    job_kwargs = {"progress_bar": False, "chunk_size": 7001, **job_kwargs}
    return find_spikes_from_templates(
        recording, templates, "xbar", options or {}, extra_outputs, {"slices": slices}, job_kwargs=job_kwargs
    )


def assert_same(spikes, sorting):
    vector = sorting.to_spike_vector()
    assert len(vector) > 200
    for ours, theirs in [("sample_index",) * 2, ("segment_index",) * 2, ("cluster_index", "unit_index")]:
        np.testing.assert_array_equal(spikes[ours], vector[theirs])


@pytest.mark.slow
@pytest.mark.parametrize(
    "job_kwargs",
    [
        {"chunk_size": 331},
        {"n_jobs": 2, "pool_engine": "thread"},
        {"n_jobs": 2, "pool_engine": "process"},
        {"n_jobs": 2, "pool_engine": "process", "mp_context": "spawn"},
    ],
    ids=["small chunks", "threads", "processes", "fresh processes"],
)
def test_raw_segments_give_the_spikes_of_sort(job_kwargs, probe, trains):
    hum = 40 * np.sin(np.arange(probe.LENGTH) / 50)[:, None]
    counts = np.rint(20 * (probe.planted(trains) + hum) + 30_000).astype(np.uint16)
    recording = probe.recording([counts[:19_000], counts[19_000:]]).select_channels([3, 1, 0, 2, 5, 4])
    templates, threads = probe.templates(20 * probe.WAVEFORMS), torch.get_num_threads()
    spikes = match(recording, templates, {"overrides": NOISY, "seed": 5}, **job_kwargs)
    expected = xs.sort(recording, templates, xs.load_chip("default", NOISY), seed=5)
    assert expected.diagnostics["band_passed"]
    assert_same(spikes, expected.sorting)
    assert torch.get_num_threads() == threads


@pytest.mark.parametrize("options", [{}, {"rule": "paper"}, {"chip": xs.load_chip("default", {"gate.threshold": 4})}])
def test_the_extra_output_has_the_cost_of_those_spikes(options, probe, trains):
    recording = probe.recording(probe.planted(trains) + 100)
    spikes, outputs = match(recording, probe.templates(), options, extra_outputs=True)
    assert_same(spikes, outputs["result"].sorting)
    assert outputs["result"].cost.energy_j == xs.sort(recording, probe.templates(), **options).cost.energy_j


def test_channels_and_amplitudes_are_those_planted(probe):
    trains = probe.spaced_trains()
    traces = probe.planted(trains, probe.WAVEFORMS * np.float32([1.2, 1, 0.85])[:, None, None])
    spikes = match(probe.recording(traces).select_channels([5, 4, 3, 2, 1, 0]), probe.templates(), {"chip": "ideal"})
    for unit, (channel, amplitude) in enumerate([(4, 1.2), (3, 1), (1, 0.85)]):
        own = spikes[spikes["cluster_index"] == unit]
        assert set(own["channel_index"]) == {channel}
        assert own["amplitude"].mean() == pytest.approx(amplitude, abs=0.04)


def test_bad_data_is_named_and_whole_run_options_are_refused(probe, trains):
    traces, options = probe.planted(trains), {"chip": "ideal", "calibration_s": 1}
    traces[25_000:25_050] = 1000
    with pytest.warns(xs.XbarWarning, match="artefacts"):
        match(probe.recording(traces), probe.templates(), options)
    traces[28_123, 2] = np.nan
    with pytest.raises(xs.InputError, match="nan at sample 28123 of channel 2"):
        match(probe.recording(traces), probe.templates(), options)
    with pytest.raises(xs.InputError, match="does not take track_drift_s"):
        match(probe.recording(traces), probe.templates(), {"track_drift_s": 5})


def test_no_templates_give_no_spikes(probe, recording):
    assert len(match(recording, probe.templates(probe.WAVEFORMS[:0]))) == 0


class Looped(BaseRecordingSegment):
    def __init__(self, traces, length, rate):
        super().__init__(sampling_frequency=rate)
        self.traces, self.length = traces, length

    def get_num_samples(self):
        return self.length

    def get_traces(self, start_frame, end_frame, channel_indices):
        traces = self.traces[np.arange(start_frame, end_frame) % len(self.traces)]
        return traces if channel_indices is None else traces[:, channel_indices]


@pytest.mark.parametrize("edge", [2**31, 2**32, 2**33])
def test_spikes_far_into_a_long_recording(edge, probe):
    trains, start = probe.spaced_trains(), (edge // probe.LENGTH - 1) * probe.LENGTH
    length = start + 3 * probe.LENGTH
    recording = BaseRecording(probe.RATE, list(range(probe.CHANNELS)), "float32")
    recording.add_recording_segment(Looped(probe.planted(trains), length, probe.RATE))
    spikes = match(recording, probe.templates(), {"calibration_s": 3}, slices=[(0, start, edge), (0, edge, length)])
    truth = [(start + lap * probe.LENGTH + frame, unit) for lap in range(3) for frame, unit in probe.pairs(trains)]
    assert probe.mistakes(spikes[["sample_index", "cluster_index"]].tolist(), truth) == (0, 0)
