import json
import pickle
import shutil

import h5py
import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.recordings.phy_params import rate_and_width

pytestmark = pytest.mark.filterwarnings("ignore:The extractor is not serializable", "ignore:Property")

RAW = {"sampling_rate": 15000, "num_channels": 3, "dtype": "int16"}


@pytest.fixture
def raw(tmp_path):
    np.arange(30, dtype=np.int16).tofile(tmp_path / "my données.dat")
    return tmp_path / "my données.dat"


def save(recording, folder, form):
    folder = folder / ("saved.zarr" if form == "zarr" else "saved")
    recording.save(folder=folder, format=form, progress_bar=False, verbose=False)
    return folder


def test_raw_channels_are_interleaved(raw):
    recording = read_recording(raw, **RAW)
    np.testing.assert_array_equal(recording.get_traces(), np.arange(30).reshape(10, 3))
    assert recording.sampling_frequency == 15000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sampling_rate": None, "dtype": None}, "add --sampling-rate, --dtype$"),
        ({"num_channels": 4}, "60 bytes.*not a multiple of 8"),
        ({"num_channels": 0}, "--num-channels"),
        ({"num_channels": 10**9}, "give 1 to"),
        ({"sampling_rate": 30}, "in Hz"),
        ({"sampling_rate": float("inf")}, "in Hz"),
        *(({"dtype": name}, "not a sample type") for name in ("float", "O", "complex64", "in16", "i2,(")),
    ],
)
def test_bad_raw_flags(raw, changes, message):
    with pytest.raises(InputError, match=message):
        read_recording(raw, **RAW | changes)


def test_what_is_not_raw_is_not_read_as_raw(tmp_path):
    np.savez(tmp_path / "traces.npz", np.zeros((4, 2), np.int16))
    (tmp_path / "empty.raw").touch()
    for name, message in [("traces.npz", "npz files"), ("empty.raw", "no samples"), ("gone", "not exist")]:
        with pytest.raises(InputError, match=message):
            read_recording(tmp_path / name, 15000, 2, "int16")


@pytest.mark.parametrize("form", ["binary", "zarr"])
def test_saved_folders(recording, tmp_path, form):
    recording.set_property("notes", np.array([{}, None, "x"], dtype=object))
    recording.set_property("group", [1, 1, 0])
    folder = save(recording, tmp_path, form).rename(tmp_path / "moved")
    read = read_recording(folder)
    for copy in (read, pickle.loads(pickle.dumps(read))):
        for segment in range(2):
            np.testing.assert_array_equal(
                copy.get_traces(segment, return_in_uV=True), recording.get_traces(segment, return_in_uV=True)
            )
    assert read.channel_ids.tolist() == ["c", "a", "b"]
    assert read.get_channel_groups().tolist() == [1, 1, 0]
    assert read.sampling_frequency == 29999.954
    assert read.is_filtered()
    np.testing.assert_array_equal(read.get_channel_locations(), recording.get_channel_locations())
    with pytest.raises(InputError, match=r"leave out --dtype$"):
        read_recording(folder, dtype="int16")


def test_a_truncated_binary_folder(recording, tmp_path):
    file = save(recording, tmp_path, "binary") / "traces_cached_seg1.raw"
    file.write_bytes(file.read_bytes()[:-1])
    with pytest.raises(InputError, match="seg1"):
        read_recording(file.parent)


def test_missing_zarr_chunks_are_not_silently_zero(recording, tmp_path):
    folder = save(recording, tmp_path, "zarr")
    shutil.rmtree(folder / "traces_seg1" / "c")
    with pytest.warns(XbarWarning, match="segment 1"):
        read_recording(folder)


def test_a_binary_folder_runs_nothing(recording, tmp_path, tripwire, monkeypatch):
    folder = save(recording, tmp_path, "binary")
    for key in ("group", "notes"):
        np.save(folder / "properties" / key, np.array([tripwire] * 3))
    for name in ("cached.pkl", "provenance.pkl"):
        (folder / name).write_bytes(pickle.dumps(tripwire))
    (tmp_path / "planted.py").write_text(f"open({str(tripwire.path)!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("si_folder.json", "binary.json"):
        content = json.loads((folder / name).read_text())
        (folder / name).write_text(json.dumps(content | {"class": "planted.BinaryRecordingExtractor"}))
    np.testing.assert_array_equal(read_recording(folder).get_traces(0), recording.get_traces(0))
    with pytest.raises(InputError, match="pickle"):
        read_recording(folder / "cached.pkl")


def test_zarr_format_2_opens_but_its_pickle_codec_is_not_run(tmp_path, plant_zarr_pickle):
    folder, traces = tmp_path / "old.zarr", np.arange(8, dtype=np.int16).reshape(4, 2)
    root = zarr.open_group(folder, mode="w", zarr_format=2)
    root.attrs.update(sampling_frequency=1e4, num_segments=1)
    root.create_array("channel_ids", data=np.arange(2))
    root.create_array("traces_seg0", data=traces, compressors=numcodecs.Blosc())
    np.testing.assert_array_equal(read_recording(folder).get_traces(), traces)

    plant_zarr_pickle(folder / "channel_ids")
    with pytest.raises(InputError, match="codec pickle"):
        read_recording(folder)


def test_mearec_gain_geometry_and_filter(tmp_path):
    traces = np.arange(20, dtype=np.int16).reshape(10, 2)
    with h5py.File(tmp_path / "set.h5", "w") as file:
        file["recordings"], file["channel_positions"] = traces, [[0, 1, 2], [0, 3, 4]]
        file["recordings"].attrs["gain_to_uV"] = 0.5
        file["info/recordings/fs"], file["info/recordings/filter"] = 32000, False
    recording = read_recording(tmp_path / "set.h5")
    read = recording.get_traces(start_frame=2, end_frame=5, channel_ids=["2", "1"], return_in_uV=True)
    np.testing.assert_array_equal(read, traces[2:5, ::-1] / 2)
    assert recording.get_channel_locations().tolist() == [[1, 2], [3, 4]]
    assert not recording.is_filtered()


def test_a_library_is_not_a_recording(data_folder):
    with pytest.raises(InputError, match="template library"):
        read_recording(data_folder / "mearec_neuronexus32" / "templates.h5")


@given(
    st.integers(1000, 10**5),
    st.sampled_from(["{}", "{}.", "{:.1f}  # Hz", "{:e}", "np.float64({}.0)", "{:_}"]),
    st.sampled_from(["=", " = ", "\xa0=\xa0", "\t= "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_spelling_of_params_py(tmp_path_factory, rate, spelling, sign, encoding):
    lines = [
        f"dat_path{sign}'D:\\Données\\a.bin'",
        f"sample_rate{sign}{spelling.format(rate)}",
        f"n_channels_dat{sign}385",
    ]
    folder = tmp_path_factory.mktemp("phy")
    (folder / "params.py").write_bytes("\r\n".join(lines).encode(encoding))
    assert rate_and_width(folder) == (rate, 385)
