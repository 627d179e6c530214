"""Formats that SpikeInterface parses. The files are written here from the formats' layouts; none is a real one."""

import pickle
import struct
import sys
from itertools import pairwise

import h5py
import numpy as np
import pytest
from neo.rawio import plexonrawio
from spikeinterface.core import NumpyRecording
from spikeinterface.extractors.extractor_classes import recording_extractor_full_dict

import xbar_sort as xs
from xbar_sort.errors import InputError
from xbar_sort.io.recordings.clock import file_times
from xbar_sort.io.recordings.formats import as_recording, read_recording

pytestmark = pytest.mark.filterwarnings("error::xbar_sort.XbarWarning")

TRACES = np.random.default_rng(0).integers(0, 900, (1024, 2), dtype=np.int16)


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    """Fail where an extractor would start to fetch something."""
    for name in (
        "neo.rawio.maxwellrawio.auto_install_maxwell_hdf5_compression_plugin",
        "neo.rawio.plexon2rawio.plexon2rawio.urlopen",
        "spikeinterface.extractors.sinapsrecordingextractors.get_probe",
    ):
        monkeypatch.setattr(name, lambda *_, **__: pytest.fail("a download was started"))


def blackrock(folder, starts=(0,)):
    """Version 2.3, with an analogue input after the electrodes, and a block of samples for each start."""
    head = struct.pack("<8s2BI16s256sII8HI", b"NEURALCD", 2, 3, 314 + 3 * 66, b"", b"", 1, 30000, 2020, *[1] * 7, 3)
    for number, name in ((1, b"elec1"), (2, b"elec2"), (129, b"ainp1")):
        head += struct.pack("<2sH16s2B4h16s20x", b"CC", number, name, 1, 1, -32764, 32764, -8191, 8191, b"uV")
    samples = np.column_stack([TRACES, TRACES[:, 0]]).tobytes()
    (folder / "a.ns6").write_bytes(head + b"".join(struct.pack("<BII", 1, at, 1024) + samples for at in starts))
    return folder / "a.ns6"


def neuralynx(folder, starts_us=(0, 16000)):
    for channel in range(2):
        lines = [
            "######## Neuralynx Data File Header",
            "-FileType NCS",
            '-ApplicationName Cheetah "6.3.2"',
            "-TimeCreated 2020/01/01 10:00:00",
            "-TimeClosed 2020/01/01 10:01:00",
            "-AcquisitionSystem AcqSystem1 DigitalLynxSX",
            "-SamplingFrequency 32000",
            "-ADBitVolts 0.00000025",
            f"-AcqEntName CSC{channel}",
            f"-ADChannel {channel}",
            "-InputRange 1000",
            "-InputInverted False",
        ]
        records = [
            struct.pack("<QIII", start, channel, 32000, 512) + samples.tobytes()
            for start, samples in zip(starts_us, TRACES[:, channel].reshape(2, 512), strict=True)
        ]
        (folder / f"CSC{channel}.ncs").write_bytes("\r\n".join(lines).encode().ljust(2**14, b"\0") + b"".join(records))
    return folder / "CSC1.ncs"


def plexon(folder, pause=0):
    def record(layout, **fields):
        values = np.zeros(1, layout)
        for name, value in fields.items():
            values[name] = value
        return values.tobytes()

    sizes = {"ADFrequency": 40000, "NumSlowChannels": 2, "BitsPerSlowSample": 16, "SlowMaxMagnitudeMV": 5000}
    data = record(plexonrawio.GlobalHeader, Version=106, Year=2020, Month=1, Day=1, BitsPerSpikeSample=16, **sizes)
    for index in range(2):
        about = {"ADFreq": 40000, "Gain": 1, "PreampGain": 1000, "Enabled": 1}
        data += record(plexonrawio.SlowChannelHeader, Name=f"WB0{index}", Channel=index, **about)
    for start, stop in pairwise((0, 300, 310, 700, 1024)):
        for index in range(2):
            block = {"Type": 5, "Channel": index, "NumberOfWaveforms": 1, "NumberOfWordsInWaveform": stop - start}
            block["TimeStamp"] = start + pause * (start > 300)
            data += record(plexonrawio.DataBlockHeader, **block) + TRACES[start:stop, index].tobytes()
    (folder / "a.plx").write_bytes(data)
    return folder / "a.plx"


def maxwell(folder, old=False, **storage):
    mapping = np.array(
        [(2, 7, 0, 0), (0, 8, 17.5, 0)], [("channel", "i4"), ("electrode", "i4"), ("x", "f8"), ("y", "f8")]
    )
    with h5py.File(folder / "a.raw.h5", "w") as file:
        file["version"] = [b"20160704" if old else b"20190530"]
        if old:
            file.update({"mapping": mapping, "settings/lsb": [2.5e-7], "sig": TRACES.T[[1, 1, 0]].astype("u2")})
        else:
            well = file.create_group("wells/well000/rec0000")
            well.update({"settings/mapping": mapping, "settings/lsb": [2.5e-7], "settings/sampling": [20000.0]})
            raw = well.create_dataset("groups/routed/raw", TRACES.T.shape, "u2", chunks=TRACES.T.shape, **storage)
            raw.id.write_direct_chunk((0, 0), TRACES.T.tobytes())
    return folder / "a.raw.h5"


def mcs_hdf5(folder):
    numbers = [(name, "i8") for name in ("ChannelID", "Tick", "Exponent", "ConversionFactor", "ADZero")]
    with h5py.File(folder / "a.h5", "w") as file:
        for index, kind in enumerate(("Auxiliary", "Electrode")):
            stream = file.create_group(f"Data/Recording_0/AnalogStream/Stream_{index}")
            rows = [(channel, 40, -9, 250, 0, b"V", b"E") for channel in range(2)]
            stream["InfoChannel"] = np.array(rows, [*numbers, ("Unit", "S1"), ("Label", "S1")])
            stream.update(ChannelData=TRACES.T * index, ChannelDataTimeStamps=[[0, 0, 1023]])
            stream.attrs["DataSubType"] = kind
    return folder / "a.h5"


def mcs_raw(folder):
    lines = ["MC_DataTool binary conversion", "Sample rate = 25000", "ADC zero = 0", "El = 0.25µV/AD"]
    header = "\r\n".join([*lines, "Streams = El_01;El_02", "EOH", ""])
    (folder / "a.raw").write_bytes(header.encode("cp1252") + TRACES.tobytes())
    return folder / "a.raw"


def neuroscope(folder):
    fields = {"nBits": 16, "nChannels": 2, "samplingRate": 20000, "voltageRange": 16.384, "amplification": 1000}
    system = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
    groups = "<anatomicalDescription><channelGroups/></anatomicalDescription>"
    (folder / "a.xml").write_text(f"<parameters><acquisitionSystem>{system}</acquisitionSystem>{groups}</parameters>")
    TRACES.tofile(folder / "a.dat")
    return folder / "a.dat"


def mountainsort(folder):
    recording = NumpyRecording(TRACES, 30000)
    recording.set_dummy_probe_from_locations([[0, 0], [0, 20]])
    recording_extractor_full_dict["mda"].write_recording(recording, folder, progress_bar=False)
    return folder / "raw.mda"


@pytest.mark.parametrize(
    ("write", "name", "rate", "gain"),
    [
        (blackrock, "blackrock", 30000, 0.25),
        (neuralynx, "Neuralynx", 32000, 0.25),
        (plexon, "plexon", 40000, 5000 / 32768),
        (maxwell, "maxwell", 20000, 0.25),
        (lambda folder: maxwell(folder, old=True), "maxwell", 20000, 0.25),
        (mcs_hdf5, "mcs", 25000, 0.25),
        (mcs_raw, "mcs-raw", 25000, 0.25),
        (neuroscope, "neuroscope", 20000, 0.25),
        (mountainsort, "mda", 30000, None),
    ],
)
def test_by_file_by_folder_and_by_name(tmp_path, write, name, rate, gain):
    file = write(tmp_path)
    for recording in (read_recording(file), read_recording(tmp_path), read_recording(tmp_path, format=name)):
        copy = pickle.loads(pickle.dumps(recording))
        np.testing.assert_array_equal(copy.get_traces(), TRACES)
        np.testing.assert_array_equal(copy.get_traces(0, 305, 700), TRACES[305:700])
        assert copy.sampling_frequency == pytest.approx(rate)
        assert copy.get_channel_gains() == (gain and pytest.approx(gain))


@pytest.mark.parametrize(
    ("write", "start_s"),
    [(lambda folder: blackrock(folder, (0, 90000)), 3), (lambda folder: neuralynx(folder, (0, 5_000_000)), 5)],
)
def test_a_pause_starts_a_segment_on_the_clock_of_the_file(tmp_path, write, start_s):
    assert file_times(read_recording(write(tmp_path)), [0, 1], [0, 0]) == pytest.approx([0, start_s])


def test_a_pause_in_a_plexon_file_is_warned_of(tmp_path):
    with pytest.warns(xs.XbarWarning, match="gaps"):
        read_recording(plexon(tmp_path, pause=4000))


def test_a_named_format_overrides_the_suffix(tmp_path):
    (tmp_path / "a.rec").write_bytes(bytes(8) + TRACES.tobytes())
    raw = read_recording(tmp_path / "a.rec", 25000, 2, "int16", format="raw")
    np.testing.assert_array_equal(raw.get_traces()[2:], TRACES)
    np.testing.assert_array_equal(
        read_recording(tmp_path / "a.rec", 25000, 2, format="whitematter").get_traces(), TRACES
    )
    with pytest.raises(InputError, match="did you mean blackrock"):
        read_recording(tmp_path / "a.rec", format="blakrock")


@pytest.mark.parametrize("name", recording_extractor_full_dict)
def test_every_format_of_spikeinterface_is_known_and_fails_in_one_line(tmp_path, name):
    (tmp_path / "a.bin").write_bytes(b"not a recording")
    with pytest.raises(InputError, match=r"a\.bin|holds") as raised:
        read_recording(tmp_path / "a.bin", format=name)
    assert "is not known" not in str(raised.value) and "\n" not in str(raised.value)


def test_no_library_is_fetched_or_run(tmp_path):
    with pytest.raises(InputError, match="HDF5_PLUGIN_PATH"):
        read_recording(maxwell(tmp_path, compression=401, allow_unknown_filter=True))
    (tmp_path / "a.pl2").touch()
    with pytest.raises(InputError, match="downloads and runs"):
        read_recording(tmp_path / "a.pl2")


@pytest.mark.parametrize(("name", "package"), [("a.cbin", "mtscomp"), ("a.edf", "pyedflib"), ("a.smrx", "sonpy")])
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=f"pip install {package}$"):
        read_recording(tmp_path / name)


def test_a_path_stands_for_a_recording(tmp_path):
    recording = xs.read_recording(blackrock(tmp_path))
    assert as_recording(recording) is recording
    np.testing.assert_array_equal(as_recording(str(tmp_path)).get_traces(), TRACES)
    TRACES.tofile(tmp_path / "a.dat")
    with pytest.raises(InputError, match=r"add --sampling-rate.*arguments of xbar_sort\.read_recording"):
        as_recording(tmp_path / "a.dat")
    with pytest.raises(InputError, match="NumpyRecording"):
        as_recording(TRACES)
