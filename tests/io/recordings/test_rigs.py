import json
import shutil

import numpy as np
import pytest

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.recordings.clock import file_times
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.streams import reading_notes

TRACES = np.arange(400, dtype=np.int16).reshape(100, 4)
GLX_FILE = "run-001_g0_imec0/run-001_g0_t0.imec0.ap.bin"


def cut(path, num_bytes):
    path.write_bytes(path.read_bytes()[:-num_bytes])


@pytest.fixture
def copy(data_folder, tmp_path):
    return lambda name: shutil.copytree(data_folder / name, tmp_path / "données 1", copy_function=shutil.copyfile)


@pytest.mark.parametrize("part", ["", "run-001_g0_imec0", GLX_FILE, GLX_FILE.replace(".bin", ".meta")])
def test_spikeglx_without_its_sync_channel(copy, part):
    folder = copy("spikeglx_np2")
    recording = read_recording(folder / part)
    np.testing.assert_array_equal(
        recording.get_traces(), np.fromfile(folder / GLX_FILE, "i2").reshape(-1, 385)[:, :384]
    )
    assert len(np.unique(recording.get_channel_locations(), axis=0)) == 384


def test_spikeglx_by_a_relative_path_or_as_raw(copy, monkeypatch):
    file = copy("spikeglx_np2") / GLX_FILE
    monkeypatch.chdir(file.parent)
    assert read_recording(file.name).get_num_channels() == 384
    assert "with any sync channel" in reading_notes(read_recording(file.name, 30000, 385, "int16"))[0]


@pytest.mark.parametrize(
    ("name", "file", "num_bytes"),
    [
        ("spikeglx_np2", GLX_FILE, 770),
        ("intan_rhd", "asdf.rhd", 100),
        ("openephys_legacy_16ch", "Record Node 101/100_example-data_CH3.continuous", 100),
        ("openephys_legacy_16ch", "Record Node 101/100_example-data_CH3.continuous", 2 * 2070),
    ],
)
def test_a_truncated_file_is_named(copy, name, file, num_bytes):
    folder = copy(name)
    cut(folder / file, num_bytes)
    with pytest.raises(InputError, match=(folder / file).name) as raised:
        read_recording(folder)
    assert "\n" not in str(raised.value)


def test_open_ephys_legacy_channels_are_in_the_order_of_their_numbers(data_folder):
    folder = data_folder / "openephys_legacy_16ch"
    stored = np.fromfile(folder / "Record Node 101/100_example-data_CH10.continuous", ">i2", 1024, offset=1024 + 12)
    np.testing.assert_array_equal(read_recording(folder).get_traces(end_frame=1024)[:, 9], stored)


def test_intan_gives_its_amplifiers_and_each_file_is_a_segment(copy):
    folder = copy("intan_rhd")
    shutil.copyfile(folder / "asdf.rhd", folder / "later.rhd")
    recording = read_recording(folder)
    assert (recording.get_num_channels(), recording.get_num_segments()) == (64, 2)
    assert recording.get_channel_gains() == pytest.approx(0.195)
    assert read_recording(folder / "asdf.rhd", stream="aux").sampling_frequency == 5000


def write_open_ephys(folder, streams):
    """A recording's folder in the binary format. The last channel of each stream is an analogue input."""
    described = []
    for name, rate in streams.items():
        (data := folder / "continuous" / name).mkdir(parents=True)
        TRACES.tofile(data / "continuous.dat")
        np.save(data / "sample_numbers.npy", np.arange(100))
        np.save(data / "timestamps.npy", np.arange(100) / rate)
        kinds = {"CH1": "uV", "CH2": "uV", "CH3": "uV", "ADC1": "V"}
        channels = [{"channel_name": name, "bit_volts": 0.195, "units": unit} for name, unit in kinds.items()]
        described.append({"folder_name": f"{name}/", "sample_rate": rate, "num_channels": 4, "channels": channels})
    index = {"GUI version": "0.6.7", "continuous": described, "events": [], "spikes": []}
    (folder / "structure.oebin").write_text(json.dumps(index))
    return folder


@pytest.mark.filterwarnings("ignore:.*settings")
@pytest.mark.parametrize("level", [0, 1, 2, 3, "structure.oebin", "continuous/Board-100.A/continuous.dat"])
def test_open_ephys_binary_from_any_level(tmp_path, level):
    streams = {"Board-100.A": 30000, "Board-100.A-LFP": 2500}
    folder = write_open_ephys(tmp_path / "Record Node 101/experiment1/recording1", streams)
    path = [folder, *folder.parents][level] if isinstance(level, int) else folder / level
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:, :3])
    assert recording.sampling_frequency == 30000
    cut(folder / "continuous/Board-100.A/continuous.dat", 8)
    with pytest.raises(InputError, match="99 samples for 100 times"):
        read_recording(path)


@pytest.mark.filterwarnings("ignore:.*settings")
def test_two_probes_need_a_choice(tmp_path):
    write_open_ephys(tmp_path / "Record Node 1/experiment1/recording1", {"N-1.ProbeA": 30000, "N-1.ProbeB": 20000})
    with pytest.raises(InputError, match=r"--stream: .*ProbeA, .*ProbeB"):
        read_recording(tmp_path)
    assert read_recording(tmp_path, stream="probeb").sampling_frequency == 20000


@pytest.mark.filterwarnings("ignore:.*settings")
@pytest.mark.parametrize(
    ("inside", "path"),
    [
        ("", "."),
        ("", "structure.oebin"),
        ("..", "recording1"),
        ("continuous", ".."),
        ("continuous/B", "continuous.dat"),
    ],
)
def test_open_ephys_named_from_inside(tmp_path, monkeypatch, inside, path):
    folder = write_open_ephys(tmp_path / "Record Node 1/experiment1/recording1", {"B": 30000})
    monkeypatch.chdir(folder / inside)
    np.testing.assert_array_equal(read_recording(path).get_traces(), TRACES[:, :3])


@pytest.mark.filterwarnings("ignore:.*settings")
def test_an_open_ephys_stream_is_chosen_by_its_folder(tmp_path, monkeypatch):
    folder = write_open_ephys(tmp_path / "Record Node 1/experiment1/recording1", {"A": 30000, "AA": 20000})
    monkeypatch.chdir(folder / "continuous/A")
    assert [read_recording(path).sampling_frequency for path in (".", "../AA")] == [30000, 20000]


@pytest.mark.filterwarnings("ignore:.*settings")
def test_two_open_ephys_sessions_are_not_one_recording(tmp_path):
    for day in ("monday", "tuesday"):
        write_open_ephys(tmp_path / day / "experiment1/recording1", {"A": 30000})
    with pytest.raises(InputError, match=r"give one of .*monday.*tuesday"):
        read_recording(tmp_path)


@pytest.mark.filterwarnings("ignore:.*settings")
def test_samples_that_open_ephys_dropped(tmp_path):
    folder = write_open_ephys(tmp_path / "experiment1/recording1", {"A": 30000})
    np.save(folder / "continuous/A/sample_numbers.npy", 30000 + np.arange(100) + 300 * (np.arange(100) >= 60))
    with pytest.warns(XbarWarning, match=r"gaps.*0\.01 s in all, the first at sample 60"):
        recording = read_recording(folder)
    assert file_times(recording, [0, 0], [30, 60]) == pytest.approx([1.001, 1.012])
