import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from spikeinterface.core import NumpySorting

import xbar_sort as xs
from xbar_sort.io.datasets.recipes import MEArecSettings
from xbar_sort.studies.papers.shi import cases
from xbar_sort.studies.papers.shi.accuracy import SOFTWARE, fewest_bits, measure_accuracy
from xbar_sort.studies.papers.shi.demonstration import demonstrate
from xbar_sort.studies.papers.shi.simulated import simulate_without_library
from xbar_sort.studies.papers.shi.traces import measure_traces


@pytest.fixture(scope="module")
def case():
    return cases.simulated_in_vivo(4, 10)


@pytest.fixture(scope="module")
def long_probe():
    recording, truth = simulate_without_library(MEArecSettings(n_exc=0, n_inh=20), 64, 20_000.0, 4, 10)
    stored = cases._in_memory(recording)
    stored.templates = recording.templates
    return stored, truth


def test_the_stand_in_has_mearecs_amplitudes_and_rates():
    recording, truth = simulate_without_library(MEArecSettings(n_exc=9, n_inh=3), 32, 30_000.0, 60, 10)
    amplitudes = np.abs(recording.templates).max(axis=(1, 2))
    assert len(amplitudes) == 12 and 50 <= amplitudes.min() < amplitudes.max() <= 300
    assert truth.count_num_spikes_per_unit("array") / 60 == pytest.approx([5] * 9 + [15] * 3, rel=0.2)


def test_the_second_half_never_reaches_the_sorter(case, monkeypatch):
    sort_chips, last = cases.sort_chips, []

    def spy(recording, given, **options):
        last.append(given.to_spike_vector()["sample_index"].max())
        return sort_chips(recording, given, **options)

    monkeypatch.setattr(cases, "sort_chips", spy)
    accuracy = measure_accuracy(case, 0, in_depth=False)
    assert len(last) == 3 and max(last) < case.recording.get_num_samples() / 2
    assert accuracy.scores.groupby("run")["seed"].nunique().to_dict() == {"software": 1, "hardware": 8, "pursuit": 1}
    assert accuracy.mean(SOFTWARE) > 90


def test_the_software_trace_is_the_sliding_dot_product_of_a_normalised_template(case):
    traces = measure_traces(case, 0)
    for unit, waveform in enumerate(traces.case.setup.templates):
        # Of the waveform's 5 ms, the filter has the middle three, with its peak a third of the way in.
        template = waveform[32:128]
        expected = sum(np.correlate(*pair) for pair in zip(traces.voltages, template.T, strict=True))
        assert np.corrcoef(expected, traces.software[unit, 32 : 32 + len(expected)])[0, 1] > 0.99999
    assert 0.9 < traces.correlation < traces.verified_correlation < 1
    assert len(traces.reference) and np.abs(traces.found.frames - traces.reference.frames[:, None]).min() <= 1


@pytest.mark.slow
def test_the_array_follows_the_papers_cells():
    codes = np.random.default_rng(0).integers(-15, 16, (16, 4))
    shown = demonstrate(codes / 15, 0)
    on = sum(int(code).bit_count() for code in codes.ravel())
    assert shown.wanted.sum() == on
    assert np.array_equal(shown.written_siemens > 1e-5, shown.wanted)
    # The mean of a log-normal cell whose ±3σ are 100 Ω and 1 kΩ.
    assert shown.currents_a.sum() / on == pytest.approx(0.25 / 316.2 * np.exp((np.log(10) / 6) ** 2 / 2), rel=0.1)
    # A cell that is to stay off does so if its SET voltage is over 2 V.
    share = on / shown.wanted.size
    assert shown.paper_share == pytest.approx(share + (1 - share) * norm.sf(2, 1.75, 0.25), abs=0.01)


@pytest.mark.parametrize(("f1", "bits"), [([50, 80, 94.5, 95], 3), ([96, 80, 90, 95], 4), ([50, 60, 95, 93], None)])
def test_bits_count_as_enough_only_if_more_are_too(f1, bits):
    assert fewest_bits(pd.Series(f1, [1, 2, 3, 4]), 95) == bits


def test_a_wide_recording_is_cut_to_the_papers_size_about_its_largest_unit(long_probe):
    recording, truth = long_probe
    case = cases.recorded_in_vivo("mine", recording, truth, 3, [])
    sizes = np.abs(recording.templates).max(axis=1)
    assert case.recording.get_num_channels() == 32 and case.recording.get_num_samples() == 60_000
    assert 2 < case.reference.get_num_units() <= 12
    assert truth.unit_ids[sizes.max(axis=1).argmax()] in case.reference.unit_ids
    homes = recording.channel_ids[sizes.argmax(axis=1)[truth.ids_to_indices(case.reference.unit_ids)]]
    assert np.isin(homes, case.recording.channel_ids).mean() > 0.8
    assert cases.recorded_in_vivo("mine", recording, truth, 3, ["17", "2"]).reference.unit_ids.tolist() == ["2", "17"]


def test_a_reference_that_cannot_serve_is_refused(long_probe):
    recording, truth = long_probe
    shifted = NumpySorting.from_unit_dict({"a": np.arange(100, 79_000, 391)}, 20_000.0)
    for reference, seconds, units, message in (
        (truth, 3, ["x"], "has no unit x"),
        (truth, 3, list(map(str, range(13))), "over the limit of 12"),
        (truth, 0.2, [], "no unit of the reference has 10 spikes"),
        (truth, 0.2, ["3"], "unit 3 has under 10 spikes"),
        (shifted, 3, [], "do not show"),
    ):
        with pytest.raises(xs.InputError, match=message):
            cases.recorded_in_vivo("mine", recording, reference, seconds, units)
