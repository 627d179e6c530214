"""The paper's rule against a literal reading of its section III."""

import numpy as np
import pytest
import torch

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.sorting.rules.winner_take_all import WinnerTakeAll, paper_filters, paper_thresholds


def literal_filters(templates, bits):
    normalised = np.array([template / np.sqrt((template**2).sum()) for template in templates.astype(float)])
    if bits is None:
        return normalised
    levels = np.linspace(normalised.min(), normalised.max(), 2**bits)
    nearest = np.abs(normalised[..., None] - levels).argmin(axis=-1)
    return (levels - levels[np.abs(levels).argmin()])[nearest]


def literal_scores(traces, filters):
    padded = np.pad(traces.astype(float), ((probe.BEFORE, probe.TAPS - probe.BEFORE - 1), (0, 0)))
    return np.array([sum(map(np.correlate, padded.T, template.T)) for template in filters])


def literal_winners(scores, thresholds, radius):
    above = [(frame, unit) for frame, unit in np.argwhere(thresholds < scores.T).tolist()]
    winners = []
    for frame, unit in above:
        rivals = [(other, rival) for other, rival in above if abs(other - frame) <= radius]
        if max(rivals, key=lambda spike: scores[spike[1], spike[0]]) == (frame, unit):
            winners.append((frame, unit))
    return winners


@pytest.mark.parametrize("bits", [None, 1, 2, 4])
def test_filters_are_normalised_and_then_quantised_over_the_whole_library(bits):
    templates = np.random.default_rng(0).normal(size=(3, 20, 4)) * [[[1]], [[30]], [[0.1]]]
    np.testing.assert_allclose(paper_filters(templates, bits)[0], literal_filters(templates, bits), atol=1e-12)


def test_thresholds_are_three_deviations_however_the_scores_are_cut():
    scores = np.random.default_rng(0).normal([[0], [40]], [[1], [5]], (2, 1000)).astype(np.float32)
    np.testing.assert_allclose(paper_thresholds(np.split(scores, [1, 700], 1)), 3 * scores.std(axis=1), rtol=1e-5)


def test_the_largest_score_wins_and_of_equals_the_first():
    scores, thresholds = np.random.default_rng(0).integers(0, 9, (4, 400)).astype(np.float32), np.arange(4.0, 8)
    padded = torch.from_numpy(np.pad(scores, ((0, 0), (3, 3)), constant_values=-np.inf))
    found = WinnerTakeAll(torch.from_numpy(thresholds).float(), 3).decide(padded, None).spikes
    assert list(zip(found.frames, found.units, strict=True)) == literal_winners(scores, thresholds, 3)


@pytest.mark.parametrize("bits", [None, 2, 4])
def test_a_sort_gives_the_spikes_of_the_literal_rule(bits):
    traces = probe.planted(probe.random_trains(20_000), length=20_000)
    traces -= np.median(traces, axis=0)
    scores = literal_scores(traces, literal_filters(probe.WAVEFORMS, bits))
    expected = literal_winners(scores, 3 * scores.std(axis=1), radius=5)
    chip = xs.load_chip("ideal", {"weights.bits": bits})
    assert len(expected) > 200
    assert probe.spikes(xs.sort(probe.recording(traces), probe.templates(), chip, "paper")) == expected


def test_the_papers_chip_finds_spikes_that_do_not_overlap():
    trains = probe.spaced_trains(2)
    waveforms = probe.WAVEFORMS[[0, 2]]
    result = xs.sort(probe.recording(probe.planted(trains, waveforms)), probe.templates(waveforms), "shi2022", "paper")
    assert probe.mistakes(probe.spikes(result), probe.pairs(trains)) == (0, 0)
