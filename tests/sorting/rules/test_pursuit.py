"""The pursuit on planted spikes: alone, colliding, among strangers, and behind a gate."""

from types import SimpleNamespace

import numpy as np
import pytest

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.sorting.filters.stimuli import score_deviations
from xbar_sort.sorting.preprocessing.gate import SpikeDetector
from xbar_sort.sorting.rules.pursuit.tables import balanced_energies
from xbar_sort.spikes.trains import Spikes, without_repeats


@pytest.mark.parametrize("card", ["ideal", "default", "shi2022"])
@pytest.mark.parametrize("sign", [1, -1])
def test_planted_spikes_are_found_at_their_frames_whichever_way_they_point(card, sign):
    trains = probe.spaced_trains()
    result = xs.sort(probe.recording(sign * probe.planted(trains)), probe.templates(sign * probe.WAVEFORMS), card)
    assert probe.spikes(result) == probe.pairs(trains)


@pytest.mark.parametrize("card", ["ideal", "default"])
def test_both_of_two_colliding_spikes_are_found(card):
    """The units' waveforms correlate by 0.65. Within 0.3 ms their sum may pass for one large spike."""
    trains, frames, lags = probe.spaced_trains(length=15_000), 15_100 + 143 * np.arange(100), np.arange(100) % 25 - 12
    trains[0], trains[1] = np.concatenate([trains[0], frames]), np.concatenate([trains[1], frames + lags])
    arguments = probe.recording(probe.planted(trains)), probe.labels(trains), card
    found, apart = probe.spikes(xs.sort(*arguments)), np.abs(lags) > 3
    resolvable = probe.pairs([frames[apart], (frames + lags)[apart]])
    assert probe.mistakes(found, resolvable)[0] == 0
    assert sum(probe.mistakes(found, probe.pairs(trains))) < np.count_nonzero(~apart)
    assert probe.mistakes(probe.spikes(xs.sort(*arguments, "paper")), resolvable)[0] > 10


def test_spikes_on_the_borders_of_windows_and_spans_are_found_once():
    """A period that is prime to the window's step meets every place in it."""
    trains, waveforms = [np.arange(20, 29_950, 61)], probe.WAVEFORMS[:1]
    result = xs.sort(probe.recording(probe.planted(trains, waveforms)), probe.templates(waveforms), "ideal")
    assert probe.spikes(result) == probe.pairs(trains)


def test_spikes_at_the_recordings_ends_are_found():
    trains = probe.spaced_trains()
    trains[0] = np.concatenate([[4], trains[0], [probe.LENGTH - 5]])
    assert probe.spikes(xs.sort(probe.recording(probe.planted(trains)), probe.templates())) == probe.pairs(trains)


def test_of_a_spike_that_two_windows_found_the_first_finding_stays():
    found = Spikes.of(np.array([50, 12, 10, 11, 18]), np.array([0, 0, 0, 1, 0]))
    kept = without_repeats(found, refractory=4)
    assert (kept.frames.tolist(), kept.units.tolist()) == ([11, 12, 18, 50], [1, 0, 0, 0])


@pytest.mark.parametrize("given", ["templates", "labels"])
def test_a_cell_that_no_template_names_gets_a_background_column(given):
    """A program compiled without the recording has no such column, and takes the stranger for its neighbour."""
    trains = probe.spaced_trains()
    named, stranger = probe.WAVEFORMS[[0, 2]], probe.waveform(1.8, 1.8)
    recording, truth = probe.recording(probe.planted(trains, [*named, stranger])), probe.pairs(trains[:2])
    result = xs.sort(recording, probe.templates(named) if given == "templates" else probe.labels(trains[:2]))
    assert result.diagnostics["num_background_units"] >= 1
    assert result.sorting.get_num_units() == 2
    assert probe.mistakes(probe.spikes(result), truth) == (0, 0)
    bare = xs.sort(recording, program=xs.compile_templates(probe.templates(named)))
    assert probe.mistakes(probe.spikes(bare), truth)[1] > len(trains[2]) / 2


def test_named_cells_alone_get_no_background_column():
    result = xs.sort(probe.recording(probe.planted(probe.random_trains())), probe.templates())
    assert result.diagnostics["num_background_units"] == 0


@pytest.mark.parametrize("reach", [0, 3])
def test_a_crossing_wakes_the_filters_that_watch_its_channel(reach):
    samples = np.random.default_rng(0).normal(size=(500, 4)).astype(np.float32)
    thresholds, watched = np.array([2, 2.5, np.inf, 2], np.float32), np.array([[1, 1, 0, 0], [0, 0, 1, 1]], bool)
    awake, crossings = SpikeDetector(thresholds, watched, reach).awake(samples)
    beyond, frames = np.abs(samples) > thresholds, range(reach, 500 - reach)
    expected = [[beyond[frame - reach : frame + reach + 1, row].any() for frame in frames] for row in watched]
    assert awake.tolist() == expected
    assert crossings.tolist() == [beyond[frame].sum() for frame in frames]


def test_a_gate_keeps_the_spikes_that_cross_it_and_saves_energy():
    trains, waveforms = probe.spaced_trains(2), np.stack([probe.waveform(1, size=25), probe.waveform(4, size=6)])
    recording = probe.recording(probe.planted(trains, waveforms))
    always, low, high = (
        xs.sort(recording, probe.labels(trains), xs.load_chip("default", {"gate.threshold": threshold}))
        for threshold in (None, 3, 14)
    )
    assert probe.mistakes(probe.spikes(low), probe.pairs(trains)) == (0, 0)
    assert probe.spikes(high) == probe.pairs(trains[:1])
    assert 1 == always.diagnostics["awake_fraction"] > 4 * low.diagnostics["awake_fraction"]
    assert always.cost.energy_j > low.cost.energy_j > high.cost.energy_j


def test_balancing_evens_out_tilted_filters_and_leaves_exact_ones():
    waveforms = np.random.default_rng(0).normal(size=(5, 40)) + 3 * np.linspace(1, 2, 5)[:, None]
    products = waveforms @ waveforms.T
    energies, (sources, filters) = products.diagonal(), np.indices(products.shape).reshape(2, -1)
    readings = products / energies
    np.testing.assert_allclose(balanced_energies(energies, sources, filters, readings.ravel()), energies)

    readings[[0, 1, 3, 4], 2] *= 1.15
    assert (readings * np.sqrt(energies)).argmax(axis=1).tolist() == [2] * 5
    readings[2, [0, 1, 3, 4]] /= 1.15
    balanced = balanced_energies(energies, sources, filters, readings.ravel())
    assert (readings * np.sqrt(balanced)).argmax(axis=1).tolist() == [0, 1, 2, 3, 4]


def test_rare_steps_of_a_converter_count_as_noise_and_leftover_spikes_do_not():
    noise = np.random.default_rng(0).normal(size=(16_384, 1)).astype(np.float32)
    spiky = noise + 12 * np.float32(np.arange(len(noise)) % 150 == 0)[:, None]
    exact = SimpleNamespace(scores=lambda chunks: chunks[0].T)
    coarse = SimpleNamespace(scores=lambda chunks: 0.1 * chunks[0].T + 5 * np.rint(chunks[0].T / 5))
    assert score_deviations(exact, spiky) == pytest.approx(1, abs=0.05)
    assert 4 * score_deviations(coarse, noise) > coarse.scores([noise]).max()
