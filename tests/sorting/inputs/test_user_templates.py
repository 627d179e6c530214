"""Units from another day, another rate or another sorter."""

import warnings

import numpy as np
import pytest
from scipy import signal
from spikeinterface.core import NumpyRecording, Templates, create_sorting_analyzer
from spikeinterface.exporters import export_to_phy
from spikeinterface.postprocessing import template_similarity as similarity

import xbar_sort as xs
from tests.helpers import small_probe as probe
from tests.helpers.phy_folders import write_phy
from xbar_sort.io.limits import MAX_CHANNELS, MAX_UNITS
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.sortings.formats import read_templates
from xbar_sort.sorting.inputs.user_templates import fit_to_recording, input_templates
from xbar_sort.spikes.scoring import score_units

pytestmark = pytest.mark.filterwarnings("error::xbar_sort.errors.XbarWarning")

TRAINS = [probe.random_trains(seed=day) for day in range(2)]
TRACES = [probe.planted(TRAINS[day], seed=day) for day in range(2)]
# The six channels lie at these places of a raw file of eight.
PLACES = [5, 0, 1, 7, 3, 2]


def lowest_f1(result, day=1):
    return score_units(probe.labels(TRAINS[day], probe.LENGTH), result.sorting)["f1"].min()


def wide_band(day):
    return probe.recording(TRACES[day] + 300 + 50 * np.sin(np.arange(probe.LENGTH) / 200)[:, None].astype(np.float32))


def raw_file(day, gain):
    traces = np.random.default_rng(5).normal(size=(probe.LENGTH, 8))
    traces[:, PLACES] = TRACES[day]
    return probe.recording(np.rint(gain * traces).astype(np.int16))


@pytest.fixture
def phy(tmp_path):
    return write_phy(tmp_path / "phy", 1000 * probe.WAVEFORMS, TRAINS[0], probe.RATE, 2, PLACES, 8)


def test_todays_result_sorts_tomorrow_and_is_not_filtered_twice(tmp_path):
    today = xs.sort(wide_band(0), probe.labels(TRAINS[0]))
    today.save(tmp_path / "today")
    assert today.diagnostics["band_passed"]
    for templates in (tmp_path / "today", today.templates):
        tomorrow = xs.sort(wide_band(1), templates)
        assert lowest_f1(tomorrow) > 97
        assert "given" not in tomorrow.agreement
        ours, theirs = (result.templates.templates_array for result in (tomorrow, today))
        assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)
    assert xs.sort(probe.recording(TRACES[1]), tmp_path / "today").diagnostics["band_passed"]
    assert lowest_f1(xs.sort(wide_band(1), program=xs.compile_templates(tmp_path / "today"))) > 95


def test_a_result_in_stored_units_fits_a_recording_in_microvolts(tmp_path):
    xs.sort(probe.recording(TRACES[0]), probe.labels(TRAINS[0])).save(tmp_path / "today")
    tomorrow = probe.recording(np.rint(30 * TRACES[1]).astype(np.int16))
    tomorrow.set_channel_gains(0.2)
    tomorrow.set_channel_offsets(0)
    assert lowest_f1(xs.sort(tomorrow, tmp_path / "today")) > 97


def test_a_sorting_of_another_recording_is_not_taken_in_silence(phy):
    with pytest.warns(xs.XbarWarning) as caught:
        xs.sort(probe.recording(TRACES[1]), probe.labels(TRAINS[0]), "ideal")
    assert "the templates are noise" in str(caught[0].message)
    with pytest.raises(xs.InputError, match="do not show in this recording; use its waveforms"):
        xs.sort(raw_file(1, 20), read_templates(phy, "spikes"))


@pytest.mark.parametrize("gain", [8, 700])
def test_phy_waveforms_find_their_channels_and_their_size(phy, gain):
    with pytest.warns(xs.XbarWarning, match="left out: channel 4, 6$"):
        result = xs.sort(raw_file(1, gain), phy)
    assert lowest_f1(result) > 97
    assert np.abs(result.templates.templates_array).max() == pytest.approx(gain * np.abs(probe.WAVEFORMS).max(), 0.1)


def test_a_program_from_phy_alone_finds_them_too(phy, tmp_path):
    xs.compile_templates(phy).save(tmp_path / "program")
    recording = raw_file(1, 20).rename_channels([str(number) for number in range(1, 9)])
    with pytest.warns(xs.XbarWarning, match="left out: channel 5, 7$"):
        result = xs.sort(recording, program=tmp_path / "program")
        stream = xs.StreamingSorter(recording, program=tmp_path / "program")
    assert lowest_f1(result) > 97
    assert len(stream.push(recording.get_traces())) == pytest.approx(result.sorting.count_total_num_spikes(), abs=3)


def test_phy_gives_its_spikes_on_its_own_recording_even_if_that_is_cut_and_split(phy):
    traces = raw_file(0, 20).get_traces()
    recording = NumpyRecording([traces[:9000], traces[9000:20000]], probe.RATE)
    given = fit_to_recording(phy, recording)
    assert given.shapes is None
    assert sorted(zip(given.spikes.frames.tolist(), given.spikes.units.tolist(), strict=True)) == [
        pair for pair in probe.pairs(TRAINS[0]) if pair[0] < 20000
    ]
    assert given.recording.get_channel_locations()[:, 1].tolist() == (20 * np.argsort(PLACES)).tolist()
    assert not recording.has_probe()
    assert fit_to_recording(read_templates(phy, "waveforms"), recording).shapes is not None


def test_phy_channels_by_position_or_not_at_all(phy):
    recording = probe.recording(TRACES[1][:, ::-1].copy())
    with pytest.raises(xs.InputError, match="a file with 8 channels, and the recording has 6"):
        fit_to_recording(phy, recording)
    recording.set_dummy_probe_from_locations(np.load(phy / "channel_positions.npy")[::-1])
    waveforms = fit_to_recording(phy, recording).shapes.waveforms
    np.testing.assert_allclose(waveforms, 1000 * probe.WAVEFORMS[:, :, ::-1], atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:spikeinterface", "ignore:.*Zarr")
@pytest.mark.parametrize("form", ["binary_folder", "zarr", "phy"])
def test_an_analyzer_and_its_phy_export(tmp_path, monkeypatch, form):
    def with_ids(day):
        recording = NumpyRecording(np.rint(10 * TRACES[day]).astype(np.int16), probe.RATE, channel_ids=list("abcdef"))
        recording.set_dummy_probe_from_locations(np.column_stack([np.zeros(6), 20 * np.arange(6)]))
        recording.set_channel_gains(0.5)
        recording.set_channel_offsets(0)
        return recording

    path = tmp_path / ("units.zarr" if form == "zarr" else "units")
    place = {} if form == "phy" else {"format": form, "folder": path}
    analyzer = create_sorting_analyzer(probe.labels(TRAINS[0]), with_ids(0), sparse=False, **place)
    analyzer.compute({"random_spikes": {"seed": 0}, "templates": {}}, progress_bar=False)
    if form == "phy":
        # Compiling SpikeInterface's faster version takes longer than all these tests.
        monkeypatch.setattr(similarity, "_compute_similarity_matrix", similarity._compute_similarity_matrix_numpy)
        export_to_phy(analyzer, path, False, False, verbose=False, progress_bar=False)
        assert fit_to_recording(path, read_recording(path)).shapes is None
    assert fit_to_recording(path, with_ids(0)).shapes is None
    assert lowest_f1(xs.sort(with_ids(1).select_channels(list("fdbeca")), path)) > 97


@pytest.mark.parametrize("rate", [24414.0625, 30000.0])
def test_resampling_keeps_the_waveform_its_time_and_its_offset(rate):
    def wave(rate, before, length):
        time = (np.arange(length) - before) / rate / 2e-4
        return (32768 + 100 * (time**2 - 1) * np.exp(-(time**2) / 2))[None, :, None].astype(np.float32)

    shapes = input_templates(Templates(wave(rate, 31, 90), rate, 31)).resampled(27000.0)
    np.testing.assert_allclose(shapes.waveforms, wave(27000, shapes.nbefore, shapes.waveforms.shape[1]), atol=0.3)


def test_templates_at_another_rate_and_in_another_order():
    recording = NumpyRecording(TRACES[1], probe.RATE, channel_ids=list("abcdef"))
    finer = signal.resample(probe.WAVEFORMS, 3 * probe.TAPS, axis=1)[:, :, ::-1]
    templates = Templates(finer, 3 * probe.RATE, 3 * probe.BEFORE, False, channel_ids=list("fedcba"))
    with pytest.warns(xs.XbarWarning, match="resampled from 30000 Hz to 10000 Hz"):
        result = xs.sort(recording, templates, "ideal")
    assert probe.spikes(result) == probe.spikes(xs.sort(recording, probe.templates(), "ideal"))


@pytest.mark.parametrize("factor", [0.195, 1 / 0.195])
def test_templates_in_other_units_are_doubted(factor):
    with pytest.warns(xs.XbarWarning) as caught:
        xs.sort(probe.recording(TRACES[0]), probe.templates(probe.WAVEFORMS / factor), "ideal")
    told = float(str(caught[0].message).partition("shapes are ")[2].split()[0])
    assert told == pytest.approx(factor, rel=0.1)


def test_phy_waveforms_on_noise_find_nothing(phy):
    noise = probe.recording(np.random.default_rng(0).normal(size=(10000, 8)))
    with warnings.catch_warnings(action="ignore"):
        result = xs.sort(noise, phy)
    assert result.sorting.count_total_num_spikes() == 0
    assert any("it is a guess" in note for note in result.warnings)


@pytest.mark.parametrize("shape", [(MAX_UNITS + 1, 30, 6), (2, 1001, 6), (2, 30, MAX_CHANNELS + 1)])
def test_limits_are_refused_before_a_sample_is_read(monkeypatch, shape):
    recording = probe.recording(np.zeros((1000, shape[2]), np.int16))
    monkeypatch.setattr(recording, "get_traces", lambda *_, **__: pytest.fail("it read"))
    with pytest.raises(xs.InputError, match="over the limit"):
        xs.sort(recording, probe.templates(np.broadcast_to(np.float32(1), shape)))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "num_in_file"), [("phy_bombcell_np", 385), ("phy_kilosort1_32ch", 34)])
def test_real_phy_folders_sort_a_recording_of_their_units(data_folder, name, num_in_file):
    """The folders have no raw data, so their waveforms are planted in noise, unwhitened here as phy does."""
    stored = {key: np.load(data_folder / name / f"{key}.npy") for key in ("templates", "spike_templates", "amplitudes")}
    places, sources = np.load(data_folder / name / "channel_map.npy").ravel(), stored["spike_templates"].ravel()
    waveforms = stored["templates"] @ np.load(data_folder / name / "whitening_mat_inv.npy")
    units, rng = np.unique(sources), np.random.default_rng(0)
    waveforms = np.array([waveforms[unit] * stored["amplitudes"].ravel()[sources == unit].mean() for unit in units])
    waveforms *= 20 / np.median(np.abs(waveforms).max(axis=(1, 2)))
    traces, truth = rng.normal(size=(15000, num_in_file)), []
    for index, frame in enumerate(range(100, 14900, 100)):
        traces[frame - 40 : frame + 42, places] += waveforms[index % len(units)]
        truth.append((frame, index % len(units)))
    rate = read_templates(data_folder / name).sorting.sampling_frequency
    with pytest.warns(xs.XbarWarning, match="left out"):
        result = xs.sort(NumpyRecording(np.rint(7 * traces).astype(np.int16), rate), data_folder / name, "ideal")
    assert max(probe.mistakes(probe.spikes(result), truth)) <= 0.05 * len(truth)


def test_a_sorting_that_starts_late_is_calibrated_from_its_own_stretch():
    trains = probe.spaced_trains(length=90_000)
    recording = probe.recording(probe.planted(trains, length=90_000))
    late = probe.labels([train[train > 50_000] for train in trains], 80_000)
    result = xs.sort(recording, late, "ideal")
    assert result.diagnostics["calibration_span_s"] == pytest.approx([5, 8], abs=0.05)
    assert probe.mistakes(probe.spikes(result), probe.pairs(trains)) == (0, 0)
    burst = probe.labels([train[train > 79_000] for train in trains], 80_000)
    with pytest.warns(xs.XbarWarning):
        assert xs.sort(recording, burst, "ideal").diagnostics["calibration_span_s"][0] == 0
    with pytest.raises(xs.InputError, match="first spike is at 5"):
        xs.sort(recording, late, calibration_s=4)
