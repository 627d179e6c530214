import pickle
import warnings

import h5py
import numpy as np
import pytest

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.recordings import clock
from xbar_sort.io.recordings.clock import file_times
from xbar_sort.io.recordings.formats import read_recording

TRACES = np.arange(400, dtype=np.int16).reshape(100, 4)
TIMES, ZEROS, DEPTHS = np.arange(100) / 30000, np.zeros(4), 20.0 * np.arange(4)


@pytest.fixture
def probe(tmp_path):
    (tmp_path / "p.json").write_text('{"chanMap": [2, 0], "xc": [0, 0], "yc": [5, 35]}')
    return tmp_path / "p.json"


def write_nwb(path, timestamps=None, start=0.0, **positions):
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.8.0"
        table = file.create_group("general/extracellular_ephys/electrodes")
        table.update(id=[10, 11, 12, 13], group_name=["a"] * 4, **positions or {"rel_x": ZEROS, "rel_y": DEPTHS})
        for name, rate in {"acquisition/raw": 30000.0, "processing/ecephys/LFP/slow": 2500.0}.items():
            series = file.create_group(name)
            series.attrs["neurodata_type"] = "ElectricalSeries"
            series.update(data=TRACES[:, :3], electrodes=[0, 1, 3])
            series["data"].attrs["conversion"], series["electrodes"].attrs["table"] = 2e-6, table.ref
            if timestamps is None or rate < 5000:
                series.create_dataset("starting_time", data=start).attrs["rate"] = rate
            else:
                series["timestamps"] = timestamps
    return path


def test_nwb_gives_its_acquired_series_in_microvolts(tmp_path):
    recording = read_recording(write_nwb(tmp_path / "é a.nwb"))
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), 2 * TRACES[:, :3], rtol=1e-6)
    assert (recording.channel_ids.tolist(), recording.sampling_frequency) == ([10, 11, 13], 30000)
    assert recording.get_channel_locations()[:, 1].tolist() == [0, 20, 60]
    assert read_recording(tmp_path / "é a.nwb", stream="slow").sampling_frequency == 2500


def test_nwb_with_a_gap_in_its_timestamps_or_cut_short(tmp_path):
    path = write_nwb(tmp_path / "a.nwb", np.arange(100) / 30000 + (np.arange(100) > 50))
    with pytest.warns(XbarWarning, match="gaps"):
        assert read_recording(path).sampling_frequency == 30000
    (tmp_path / "b.nwb").write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"b\.nwb.*truncated"):
        read_recording(tmp_path / "b.nwb")


@pytest.mark.parametrize("at", [1, 15, 16, 17, 99])
@pytest.mark.parametrize("jump_s", [60, 1 / 30000, -0.5])
def test_a_gap_anywhere_is_warned_of_and_followed(tmp_path, monkeypatch, probe, at, jump_s):
    monkeypatch.setattr(clock, "_TIMES_PER_READ", 16)
    times = 7 + TIMES + jump_s * (np.arange(100) >= at)
    with pytest.warns(XbarWarning, match=f"gaps in its timestamps .1,.* the first at sample {at}."):
        recording = read_recording(write_nwb(tmp_path / "a.nwb", times), probe=probe)
    assert recording.sampling_frequency == 30000
    samples = [99, 0, 16, 16, 15, 50]
    for copy in (recording, pickle.loads(pickle.dumps(recording.select_channels([13])))):
        np.testing.assert_array_equal(file_times(copy, [0] * 6, samples), times[samples])
        assert isinstance(copy.get_time_info()["time_vector"], clock.StoredTimes)


@pytest.mark.parametrize("times", [TIMES.round(5), TIMES.round(4), (300 + TIMES).astype("f4"), 1.7e9 + TIMES])
def test_rounded_timestamps_are_no_gaps(tmp_path, times):
    with warnings.catch_warnings(action="error"):
        assert read_recording(write_nwb(tmp_path / "a.nwb", times)).sampling_frequency == pytest.approx(3e4, rel=0.01)


def test_the_clock_is_given_only_if_it_differs_from_the_count_of_samples(tmp_path, probe):
    for name, timing in {"rate": {}, "times": {"timestamps": TIMES}}.items():
        assert file_times(read_recording(write_nwb(tmp_path / f"{name}.nwb", **timing)), [0], [30]) is None
    late = read_recording(write_nwb(tmp_path / "late.nwb", start=100.0), probe=probe)
    assert file_times(late, [0, 0], [30, 0]) == pytest.approx([100.001, 100], abs=1e-9)
    assert file_times(late, [], []).shape == (0,)


@pytest.mark.parametrize("form", ["binary", "zarr"])
@pytest.mark.parametrize("timing", [{"start": 7.0}, {"timestamps": 7 + TIMES + (TIMES > 0.002)}])
@pytest.mark.filterwarnings("ignore")
def test_a_saved_copy_keeps_the_clock(tmp_path, form, timing):
    recording = read_recording(write_nwb(tmp_path / "a.nwb", **timing))
    recording.save(folder=tmp_path / "a.zarr", format=form, progress_bar=False)
    expected = timing.get("timestamps", 7 + TIMES)[[90, 3]]
    assert file_times(read_recording(tmp_path / "a.zarr"), [0, 0], [90, 3]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "positions",
    [
        {"rel_y": DEPTHS},
        {"rel_x": ZEROS, "rel_y": ZEROS, "rel_z": DEPTHS},
        {"rel_x": ZEROS + 5, "rel_y": ZEROS * np.nan, "rel_z": DEPTHS},
        {"rel_x": DEPTHS * 2 / 7, "rel_y": DEPTHS * 3 / 7, "rel_z": DEPTHS * 6 / 7},
    ],
)
def test_positions_in_any_plane_keep_their_distances(tmp_path, positions):
    found = read_recording(write_nwb(tmp_path / "a.nwb", **positions)).get_channel_locations()
    assert np.linalg.norm(found - found[0], axis=1) == pytest.approx([0, 20, 60])


@pytest.mark.parametrize(
    ("positions", "warns"),
    [
        ({"x": DEPTHS}, False),
        ({"rel_x": ZEROS, "rel_y": ZEROS}, False),
        ({"rel_x": ZEROS * np.nan, "rel_y": ZEROS * np.nan}, False),
        ({"rel_x": ZEROS, "rel_y": [0, np.nan, 1, 2]}, True),
        ({"rel_x": ZEROS, "rel_y": [0, 5, 5, 5]}, True),
    ],
)
def test_unusable_positions_are_left_out_or_replaced(tmp_path, probe, positions, warns):
    path = write_nwb(tmp_path / "a.nwb", **positions)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert not read_recording(path).has_probe()
        assert read_recording(path, probe=probe).get_channel_locations()[:, 1].tolist() == [35, 5]
    assert len(caught) == warns
