"""A front-end stage from outside the package is emulated, priced and stored, with no edit to the package."""

import numpy as np
import pytest

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.cost.backend import StageHardware
from xbar_sort.sorting.preprocessing.front_end import STAGES
from xbar_sort.sorting.preprocessing.stage import Stage

TRAINS = probe.spaced_trains()
CLEAN = probe.planted(TRAINS)
# Interference at half the sampling rate, whose size wanders, and which the mean of two samples cancels.
NOISY = CLEAN + np.float32(60 * (-1.0) ** np.arange(len(CLEAN)) * np.sin(np.arange(len(CLEAN)) / 900))[:, None]


class PairMean(Stage):
    name = "pair_mean"
    context_samples = 1

    def is_needed(self, sample):
        return bool((sample.pieces[:, 1:] * sample.pieces[:, :-1]).sum() < 0)

    def apply(self, traces, state):
        earlier = np.concatenate([traces[:1] if state is None else state, traces[:-1]])
        return (traces + earlier) / 2, traces[-1:]

    def hardware(self, words):
        return StageHardware(
            {"add": words.sample_bits}, {"latch": words.sample_bits}, cycles=1, delay_s=0.5 / self.rate
        )


@pytest.fixture
def chip(monkeypatch):
    monkeypatch.setitem(STAGES, PairMean.name, PairMean)
    return xs.load_chip("default", {"front_end.stages": ["pair_mean"], "circuits.add_j": 1e-12})


def test_it_cleans_the_signal_in_a_sort_a_stream_and_a_stored_program(chip, tmp_path):
    recording = probe.recording(NOISY)
    result = xs.sort(recording, probe.templates(), chip, chunk_s=0.013)
    assert result.diagnostics["stages"] == ["pair_mean"]
    assert probe.mistakes(probe.spikes(result), probe.pairs(TRAINS)) == (0, 0)

    sorter = xs.StreamingSorter(recording, probe.templates(), chip=chip)
    streamed = np.concatenate([*map(sorter.push, np.array_split(NOISY, 97)), sorter.finish()])
    assert sorted(streamed[["sample_index", "unit_index"]].tolist()) == probe.spikes(result)

    xs.compile_templates(probe.templates(), chip, recording=recording).save(tmp_path / "program")
    assert probe.spikes(xs.sort(recording, program=tmp_path / "program")) == probe.spikes(result)


def test_templates_pass_it_once(chip, tmp_path):
    first = xs.sort(probe.recording(NOISY), probe.templates(), chip)
    trough = (probe.WAVEFORMS[0, 1:] + probe.WAVEFORMS[0, :-1]).min() / 2
    assert first.templates.templates_array[0].min() == pytest.approx(trough, rel=0.03)
    first.save(tmp_path / "result")
    again = xs.sort(probe.recording(CLEAN), tmp_path / "result", chip)
    assert again.diagnostics["stages"] == ["pair_mean"]
    assert again.templates.templates_array[0].min() == pytest.approx(trough, rel=0.03)
    with pytest.raises(xs.InputError, match=r"pair_mean.*front_end\.stages"):
        xs.sort(probe.recording(CLEAN), tmp_path / "result", "default")


def test_it_is_priced_only_where_it_is_used(chip):
    used, spared = (xs.sort(probe.recording(traces), probe.templates(), chip).cost for traces in (NOISY, CLEAN))
    added_j = used.breakdown["front_end"].energy_j - spared.breakdown["front_end"].energy_j
    assert added_j == pytest.approx(CLEAN.size * 12 * 1e-12)
    assert (used.delays_s["pair_mean"], spared.delays_s["pair_mean"]) == (0.5 / probe.RATE, 0)


def test_a_stage_that_is_unknown_or_missing_is_named():
    recording = probe.recording(CLEAN)
    with pytest.raises(xs.InputError, match=r"'pair_mean'.*band_pass"):
        xs.sort(recording, chip=xs.load_chip("default", {"front_end.stages": ["pair_mean"]}))
    with pytest.raises(xs.InputError, match="needs the stage band_pass"):
        xs.sort(recording, chip=xs.load_chip("default", {"front_end.stages": []}), band_pass="on")
