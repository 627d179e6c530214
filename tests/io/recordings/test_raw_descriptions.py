import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.streams import reading_warnings

RATE, LENGTH = 30000, 14400
TIME = np.arange(LENGTH)[:, None]


def noise(num_channels, seed=0):
    return np.random.default_rng(seed).normal(size=(LENGTH, num_channels))


def traces(num_channels=6):
    """Band-limited noise of about 30 counts, a part of which all channels share."""
    band = signal.butter(2, (300, 6000), "bandpass", fs=RATE, output="sos")
    return np.rint(50 * signal.sosfilt(band, noise(num_channels) + 0.5 * noise(1, seed=1), axis=0))


def read(folder, stored, num_channels, dtype, **options):
    (folder / "a.dat").write_bytes(stored.tobytes())
    return read_recording(folder / "a.dat", RATE, num_channels, dtype, **options)


@pytest.mark.parametrize("stated", [2, 3, 5, 7, 8, 12])
@pytest.mark.parametrize("offsets", [0, 700 * np.arange(6)], ids=["centred", "offset"])
def test_the_right_channel_count_is_named(tmp_path, stated, offsets):
    with pytest.raises(InputError, match=r"suggest --num-channels 6( \(if|$)"):
        read(tmp_path, (traces() + offsets).astype("i2"), stated, "int16")


@pytest.mark.parametrize(
    ("stored", "stated", "named"),
    [
        (">i2", "int16", "'>i2'"),
        ("i2", ">i2", "int16"),
        ("i2", "uint16", "int16"),
        ("u2", "int16", "uint16"),
        ("i2", "float32", "int16"),
        ("i2", "int32", "int16"),
        ("i4", "int16", "int32"),
        ("f4", "int16", "float32"),
        ("f4", "int32", "float32"),
        ("f8", "float32", "float64"),
    ],
)
def test_the_right_sample_type_is_named(tmp_path, stored, stated, named):
    with pytest.raises(InputError, match=rf"suggest --dtype {named} \((if|big)"):
        read(tmp_path, (traces() + 32768 * (stored == "u2")).astype(stored), 6, stated)


def test_two_mistakes_are_named_together(tmp_path):
    with pytest.raises(InputError, match=r"--dtype '>i2' .*--num-channels 6"):
        read(tmp_path, traces().astype(">i2"), 4, "int16")


def test_one_channel_after_another_is_noticed_and_read(tmp_path):
    stored = traces().astype("i2")
    with pytest.raises(InputError, match="suggest --layout channel-major"):
        read(tmp_path, stored.T, 6, "int16")
    with pytest.raises(InputError, match="suggest --layout interleaved"):
        read(tmp_path, stored, 6, "int16", layout="channel-major")
    with pytest.raises(InputError, match="suggest --num-channels 6"):
        read(tmp_path, stored.T, 5, "int16", layout="channel-major")
    recording = pickle.loads(pickle.dumps(read(tmp_path, stored.T, 6, "int16", layout="channel-major")))
    np.testing.assert_array_equal(recording.get_traces(0, 7, 900, [4, 1]), stored[7:900, [4, 1]])


def test_a_description_can_be_insisted_on(tmp_path):
    with pytest.warns(XbarWarning, match="--num-channels 6") as caught:
        recording = read(tmp_path, traces().astype("i2"), 4, "int16", on_mismatch="warn")
    assert recording.get_num_channels() == 4
    assert [caught[0].filename, reading_warnings(recording)] == [__file__, [str(caught[0].message)]]


UNUSUAL = {
    "white": 20 * noise(4),
    "full scale": 8000 * noise(4),
    "one channel": traces(1),
    "mostly common": 5 * noise(4) + 50 * noise(1, seed=1),
    "alternating": 20 * np.diff(noise(4), axis=0),
    "every second dead": traces(4) * [1, 0, 1, 0],
    "all dead": 0 * noise(4),
    "sync lines": np.column_stack([traces(2), -(TIME // 500 % 2), TIME // 300 % 2 * 65535 - 32768]),
    "hum": 10 * noise(4) + 300 * np.sin(TIME * 2 * np.pi / 600),
    "tone": 10 * noise(1) + 100 * np.sin(TIME * 1.55),
    "stimulation": 3 * noise(4) + 30000 * (TIME % 230 == 0),
    "upper bits only": 256 * np.rint(10 * noise(4)),
    "ramp": np.arange(4 * LENGTH).reshape(-1, 4) % 30000,
}


@pytest.mark.parametrize("name", UNUSUAL)
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_a_right_description_is_never_doubted(tmp_path, name, dtype):
    stored = UNUSUAL[name].clip(-32768, 32767).astype(dtype)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(read(tmp_path, stored, stored.shape[1], dtype).get_traces(), stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "count", "wrong"),
    [("locust_tetrode/locust_trial_01.raw", 4, 2), ("spikeglx_np2/*/*.bin", 385, 384)],
)
def test_real_recordings(data_folder, file, count, wrong):
    path = next(data_folder.glob(file))
    assert read_recording(path, RATE, count, "int16").get_num_channels() == count
    with pytest.raises(InputError, match=f"suggest --num-channels {count}"):
        read_recording(path, RATE, wrong, "int16")


@pytest.mark.slow
@given(
    st.integers(1, 9),
    st.sampled_from(["i2", ">i2", "u2", "i4", "f4", ">f8"]),
    st.integers(0, 9),
    st.sampled_from(["interleaved", "channel-major"]),
)
def test_any_layout_reads_back(tmp_path_factory, num_channels, dtype, header_bytes, layout):
    stored = (traces(num_channels)[:3000] + 1000).astype(dtype)
    path = tmp_path_factory.mktemp("raw") / "a.dat"
    path.write_bytes(b"h" * header_bytes + (stored if layout == "interleaved" else stored.T).tobytes())
    recording = read_recording(path, RATE, num_channels, dtype, header_bytes=header_bytes, layout=layout)
    np.testing.assert_array_equal(recording.get_traces(0, 11, 2000), stored[11:2000])
