"""How the work is cut up and shared changes no spike."""

import pytest
import torch

import xbar_sort as xs
from tests.helpers import small_probe as probe

pytestmark = pytest.mark.filterwarnings("ignore:.*ADC conversions were clipped")

TRAINS = probe.random_trains()
RECORDING = probe.recording(probe.planted(TRAINS))
# So noisy that other draws would give other spikes.
NOISY = xs.load_chip("default", {"cell.read_noise": 0.9, "cell.write_noise_siemens": 8e-6})


@pytest.fixture
def set_threads():
    count = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(count)


@pytest.mark.parametrize("rule", ["pursuit", "paper"])
@pytest.mark.parametrize("band_pass", ["off", "on"])
def test_chunk_size_and_thread_count_change_neither_spikes_nor_cost(rule, band_pass, set_threads):
    results = []
    for threads, chunk_s in [(1, 1.0), (1, 0.0037), (3, 100.0)]:
        set_threads(threads)
        results.append(xs.sort(RECORDING, probe.labels(TRAINS), NOISY, rule, band_pass=band_pass, chunk_s=chunk_s))
        assert torch.get_num_threads() == threads
    first, *others = results
    assert len(probe.spikes(first)) > 200
    for result in others:
        assert probe.spikes(result) == probe.spikes(first)
        assert result.cost.energy_j == first.cost.energy_j


@pytest.mark.parametrize(
    ("rule", "overrides", "seeds"),
    [("pursuit", {}, range(20, 10, -1)), ("pursuit", {"gate.threshold": 4}, [0, 1]), ("paper", {}, [7, 2])],
    ids=["more than one batch", "gated", "paper"],
)
def test_many_chips_in_one_call_are_those_of_separate_calls(rule, overrides, seeds):
    options = {"chip": xs.load_chip(NOISY, overrides), "rule": rule}
    together = xs.sort_chips(RECORDING, probe.templates(), seeds=seeds, **options)
    assert [result.seed for result in together] == list(seeds)
    assert probe.spikes(together[0]) != probe.spikes(together[-1])
    for result in (together[0], together[-1]):
        alone = xs.sort(RECORDING, probe.templates(), seed=result.seed, **options)
        assert probe.spikes(result) == probe.spikes(alone)
        assert result.cost.energy_j == pytest.approx(alone.cost.energy_j, rel=1e-6)
        assert result.diagnostics == alone.diagnostics


def test_no_seeds_are_refused():
    with pytest.raises(xs.InputError, match="seeds is empty"):
        xs.sort_chips(RECORDING, probe.templates(), seeds=[])
