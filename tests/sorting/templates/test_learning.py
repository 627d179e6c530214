"""Sorting with no templates: units that are planted are found, each once."""

import numpy as np
import pytest
from spikeinterface.core import NumpySorting, generate_ground_truth_recording

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.sorting.clustering.firing import crowds_threshold, follows_in_bursts, is_echo
from xbar_sort.sorting.clustering.splitting import are_apart, split_points
from xbar_sort.spikes.scoring import score_paired

pytestmark = pytest.mark.filterwarnings("ignore::xbar_sort.XbarWarning")

LENGTH = 60_000


def learnt_scores(traces, trains):
    return score_paired(probe.labels(trains, LENGTH), xs.sort(probe.recording(traces)).sorting)


@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, -1, -1), (1, -1, 1)])
def test_colliding_units_of_either_sign_are_found_once(signs):
    trains = probe.random_trains(LENGTH, seed=20)
    waveforms = probe.WAVEFORMS * np.float32(signs)[:, None, None]
    units, false_units = learnt_scores(probe.planted(trains, waveforms, LENGTH, seed=20), trains)
    assert units["f1"].min() > 97 and not false_units


def test_units_on_one_channel_are_split_by_their_shape():
    trains = probe.random_trains(LENGTH, seed=21)[:2]
    waveforms = np.stack([probe.waveform(2, 1.4), probe.waveform(2, 2.6)])
    units, false_units = learnt_scores(probe.planted(trains, waveforms, LENGTH, seed=21), trains)
    assert units["f1"].min() > 97 and not false_units


def test_a_unit_between_two_channels_with_changing_size_stays_one():
    (train,) = trains = probe.random_trains(LENGTH, seed=22)[:1]
    sizes = np.linspace(0.8, 1.2, 9)
    waveforms = np.stack([probe.waveform(2.5, size=14 * size) for size in sizes])
    traces = probe.planted([train[part :: len(sizes)] for part in range(len(sizes))], waveforms, LENGTH, seed=22)
    units, false_units = learnt_scores(traces, trains)
    assert units["f1"].min() > 97 and not false_units


@pytest.mark.slow
def test_a_probe_wider_than_a_cluster():
    recording, truth = generate_ground_truth_recording([6.0], 20_000.0, num_channels=80, num_units=10, seed=23)
    clear = np.abs(recording.templates).max(axis=(1, 2)) > 40
    units, false_units = score_paired(truth, xs.sort(recording).sorting)
    assert clear.sum() >= 6 and units["f1"][clear].min() > 95 and not false_units


def test_a_missed_unit_scores_zero_and_a_duplicate_is_false():
    first, second = np.arange(100, 5000, 100), np.arange(150, 5000, 100)
    truth = NumpySorting.from_unit_dict({0: first, 1: second}, probe.RATE)
    found = NumpySorting.from_unit_dict({7: first[5:], 8: first + 1, 9: second[:10]}, probe.RATE)
    units, false_units = score_paired(truth, found)
    assert units["f1"].tolist() == [100, 0] and units["partner"].tolist() == [8, None] and false_units == [7, 9]


@pytest.mark.parametrize("seed", range(5))
def test_points_are_split_only_at_a_valley(seed):
    points = np.random.default_rng(seed).normal(size=(400, 30))
    assert len(set(split_points(points * np.r_[4, np.ones(29)]))) == 1
    assert not are_apart(points[:15], points[15:30])
    points[:100, 0] += 8
    labels = split_points(points)
    assert len(set(labels)) == 2 and np.mean((labels == labels[0]) == (np.arange(400) < 100)) > 0.99
    assert are_apart(points[:100], points[100:])


def test_what_times_and_amplitudes_tell():
    rng = np.random.default_rng(24)
    train, other = np.sort(rng.integers(0, 10**6, (2, 400)))
    assert is_echo(train[::2] + 17, train, probe.RATE) and not is_echo(other, train, probe.RATE)
    assert follows_in_bursts(train + rng.integers(40, 200, 400), train, probe.RATE, same_shape=False)
    assert not follows_in_bursts(other, train, probe.RATE, same_shape=False)
    amplitudes = rng.normal(1, 0.2, 2000)
    assert crowds_threshold(amplitudes[amplitudes > 1]) and not crowds_threshold(amplitudes)
