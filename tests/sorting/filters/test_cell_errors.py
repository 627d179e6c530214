"""Filters that are designed and placed for the errors of their cells and the range of their DAC."""

import numpy as np
import pytest

import xbar_sort as xs
from tests.helpers import small_probe as probe
from xbar_sort.sorting.filters.weight_errors import WeightErrors

LOOK_ALIKES = np.stack([probe.waveform(1.0), probe.waveform(1.3), probe.waveform(4.5, size=20)])
TRAINS = probe.spaced_trains()


def most_copies(program):
    return np.max([np.bincount(block.filters, minlength=3) for block in program.compiled.bank.program.blocks], axis=0)


def test_a_weights_error_is_that_of_its_two_cells():
    chip = xs.load_chip(
        "ideal", {"cell.g_off_siemens": 10e-6, "cell.g_on_siemens": 30e-6, "cell.write_noise_siemens": 1e-6}
    )
    assert WeightErrors.of(chip).variances.mean() == pytest.approx(2 * (1 / 20) ** 2, rel=0.05)


@pytest.mark.slow
def test_only_look_alike_units_on_cells_that_err_get_copies():
    recording = probe.recording(probe.planted(TRAINS, LOOK_ALIKES))

    def copies(card, keys=None):
        return most_copies(xs.compile_templates(probe.labels(TRAINS), xs.load_chip(card, keys), recording=recording))

    first, second, distinct = copies("default")
    assert min(first, second) > 2 and distinct == 1
    assert copies("default", {"mapping.max_copies": 2}).tolist() == [2, 2, 1]
    assert copies("ideal", {"mapping.max_copies": 16}).tolist() == [1, 1, 1]


@pytest.mark.slow
def test_copies_save_spikes_and_are_priced():
    recording, mistakes, power_w = probe.recording(probe.planted(TRAINS, LOOK_ALIKES)), {}, {}
    for most in (1, 16):
        chip = xs.load_chip("default", {"mapping.max_copies": most})
        results = xs.sort_chips(recording, probe.labels(TRAINS), chip=chip, seeds=range(6))
        mistakes[most] = sum(sum(probe.mistakes(probe.spikes(result), probe.pairs(TRAINS))) for result in results)
        power_w[most] = results[0].cost.power_w
    assert mistakes[16] < 0.7 * mistakes[1]
    assert power_w[16] > power_w[1]


@pytest.mark.slow
def test_a_program_with_copies_is_stored_and_inspected(tmp_path):
    recording = probe.recording(probe.planted(TRAINS, LOOK_ALIKES))
    program = xs.compile_templates(probe.labels(TRAINS), recording=recording)
    program.save(tmp_path / "program")
    result = xs.sort(recording, program=tmp_path / "program", inspect=True)
    assert probe.spikes(result) == probe.spikes(xs.sort(recording, program=program))
    stored = result.inspection.stored_filter(0)
    gain = np.nansum(stored.weights * stored.template)
    assert gain == pytest.approx(program.compiled.bank.snr_squared[0], rel=0.02)


@pytest.mark.slow
def test_a_huge_channel_does_not_set_the_range_of_the_others(tmp_path):
    waveforms = np.stack([probe.waveform(0.5, size=8), probe.waveform(2, size=8), probe.waveform(5, size=1500)])
    waveforms[:2, :, 5], waveforms[2, :, :5] = 0, 0
    traces = probe.planted(TRAINS, waveforms)
    program = xs.compile_templates(probe.labels(TRAINS), recording=probe.recording(traces))
    program.save(tmp_path / "program")
    gains = xs.load_program(tmp_path / "program").compiled.bank.input_gains
    assert (gains[:5] == 1).all() and gains[5] < 0.05

    result = xs.sort(probe.recording(traces), program=tmp_path / "program", inspect=True)
    assert sum(probe.mistakes(probe.spikes(result), probe.pairs(TRAINS))) <= 0.03 * len(probe.pairs(TRAINS))
    assert result.diagnostics["blanked_fraction"] == 0
    # An artefact that is smaller than the huge unit is still blanked on an ordinary channel.
    traces[25_000:25_020, 0] += 600
    with pytest.warns(xs.XbarWarning, match="blanked"):
        xs.sort(probe.recording(traces), program=program, calibration_s=2)


def test_ordinary_channels_are_not_attenuated():
    assert xs.compile_templates(probe.templates()).compiled.bank.input_gains is None
