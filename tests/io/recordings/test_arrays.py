import h5py
import numpy as np
import pytest
from scipy.io import savemat

from xbar_sort.errors import InputError
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.streams import reading_notes

TRACES = np.arange(9000, dtype=np.int16).reshape(3000, 3)


def save_modern(path, variables):
    """MATLAB's version 7.3 is HDF5 behind a header, with each array's axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(value).T for name, value in variables.items()})


@pytest.mark.parametrize("array", [TRACES, TRACES.T, np.asfortranarray(TRACES), TRACES.T.copy(), TRACES.astype(">f4")])
def test_npy_in_any_layout(tmp_path, array):
    np.save(tmp_path / "a é.npy", array)
    recording = read_recording(tmp_path / "a é.npy", 20000, gain_to_uv=0.5)
    np.testing.assert_array_equal(recording.get_traces(0, 5, 900, return_in_uV=True), TRACES[5:900] / 2)


@pytest.mark.parametrize("save", [savemat, save_modern])
@pytest.mark.parametrize("array", [TRACES, TRACES.T, TRACES[:, 0]])
@pytest.mark.parametrize("rate", [{"Fs": 24000.0}, {"dt": 1 / 24000}, {"samplingInterval": 1 / 24}])
def test_mat_in_any_layout(tmp_path, save, array, rate):
    save(tmp_path / "a.mat", {"data": array, "times": np.arange(20), **rate})
    recording = read_recording(tmp_path / "a.mat")
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:, : recording.get_num_channels()])
    assert (recording.sampling_frequency, recording.get_num_channels()) == (24000, array.size // 3000)


def test_what_is_unclear_is_asked_for(tmp_path):
    np.save(tmp_path / "a.npy", TRACES[:100])
    savemat(tmp_path / "a.mat", {"raw": TRACES, "clean": -TRACES, "sr": 10000})
    with pytest.raises(InputError, match="add --num-channels"):
        read_recording(tmp_path / "a.npy", 20000)
    with pytest.raises(InputError, match="add --sampling-rate"):
        read_recording(tmp_path / "a.npy", num_channels=3)
    with pytest.raises(InputError, match="--stream: raw, clean"):
        read_recording(tmp_path / "a.mat")
    with pytest.raises(InputError, match=r"give one of a\.mat, a\.npy"):
        read_recording(tmp_path)
    recording = read_recording(tmp_path / "a.mat", 24000, stream="clean")
    np.testing.assert_array_equal(recording.get_traces(), -TRACES)
    assert recording.sampling_frequency == 24000 and "sr gives 10000 Hz" in reading_notes(recording)[-1]


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path: np.save(path, TRACES)),
        ("a.mat", lambda path: savemat(path, {"data": TRACES})),
        ("a.mat", lambda path: savemat(path, {"data": TRACES}, do_compression=True)),
        ("a.mat", lambda path: save_modern(path, {"data": TRACES})),
    ],
)
def test_a_truncated_file_is_named(tmp_path, name, save):
    save(tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-600])
    with pytest.raises(InputError, match=f"{name}.*again"):
        read_recording(tmp_path / name, 20000)


def test_a_pickled_array_is_not_opened(tmp_path, tripwire):
    np.save(tmp_path / "a.npy", np.array([tripwire]))
    with pytest.raises(InputError, match="not real numbers"):
        read_recording(tmp_path / "a.npy", 20000)
