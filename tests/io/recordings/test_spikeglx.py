import pickle
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spikeinterface.extractors import read_spikeglx

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.recordings.clock import file_times
from xbar_sort.io.recordings.formats import read_recording
from xbar_sort.io.streams import reading_notes


def write(folder, stem, length=50, *, channels=(0, 1, 2), sync=1, bank=0, band="ap", **changes):
    """Write some channels of a Neuropixels 1.0, whose odd channels have twice the gain. Return the .bin file."""
    folder.mkdir(parents=True, exist_ok=True)
    file, width = folder / f"{stem}.imec0.{band}.bin", len(channels) + sync
    np.arange(length * width, dtype="i2").tofile(file)
    saved = {f"{band.upper()}{channel}": channel + 384 * (band == "lf") for channel in channels}
    saved |= {f"SY{word}": 768 + word for word in range(sync)}
    meta = {
        "acqApLfSy": "384,384,1",
        "fileName": f"D:\\données\\{file.name}",
        "fileSizeBytes": file.stat().st_size,
        "firstSample": 60000,
        "imAiRangeMax": 0.6,
        "imDatPrb_pn": "NP1000",
        "imSampRate": 30000 if band == "ap" else 2500,
        "nSavedChans": width,
        "snsSaveChanSubset": ",".join(map(str, saved.values())),
        "~imroTbl": "(0,384)" + "".join(f"({index} {bank} 0 {500 << index % 2} 250 1)" for index in range(384)),
        "~snsChanMap": "(384,384,1)" + "".join(f"({name};{index}:{index})" for name, index in saved.items()),
    }
    text = "".join(f"{key}={value}\r\n" for key, value in (meta | changes).items())
    file.with_suffix(".meta").write_bytes(text.encode("cp1252"))
    return file


def lengths(recording):
    return [recording.get_num_samples(segment) for segment in range(recording.get_num_segments())]


@pytest.mark.slow
@given(st.sets(st.integers(0, 383), min_size=1, max_size=5).map(sorted), st.sampled_from([0, 1, 4]))
def test_any_saved_channels_and_sync_words(tmp_path_factory, channels, sync):
    file = write(tmp_path_factory.mktemp("run"), "a_g0_t0", channels=channels, sync=sync)
    recording = pickle.loads(pickle.dumps(read_recording(file)))
    np.testing.assert_array_equal(recording.get_traces(), np.fromfile(file, "i2").reshape(50, -1)[:, : len(channels)])
    assert recording.channel_ids.tolist() == [f"imec0.ap#AP{channel}" for channel in channels]
    assert recording.get_channel_gains() == pytest.approx([2.34375 / (1 + channel % 2) for channel in channels])
    assert recording.get_channel_locations()[:, 1].tolist() == [channel // 2 * 20 for channel in channels]
    assert file_times(recording, [0], [30]) == pytest.approx(2.001)


def test_the_other_streams_can_be_asked_for(tmp_path):
    write(tmp_path, "a_g0_t0", sync=4)
    write(tmp_path, "a_g0_t0", band="lf", channels=(4, 5))
    assert read_recording(tmp_path, stream="imec0.ap-SYNC").get_traces(0, 0, 1).tolist() == [[3, 4, 5, 6]]
    slow = read_recording(tmp_path, stream="imec0.lf")
    assert (slow.get_channel_gains().tolist(), slow.get_channel_locations()[:, 1].tolist()) == ([4.6875] * 2, [40] * 2)


@pytest.mark.parametrize(
    ("files", "read"),
    [
        ({"a_g0_t10": (30, {}), "a_g0_t2": (20, {}), "a_g1_t0": (40, {})}, [20, 30, 40]),
        ({"a_g0_t0": (20, {}), "a_g0_t1": (30, {}), "a_g0_tcat": (55, {})}, [55]),
        ({"a_g0_t0": (20, {}), "a_g1_t0": (30, {}), "catgt/a_g0_tcat": (55, {"catGVals": "0,1"})}, [55]),
        ({"a_g0_t0": (20, {}), "a_g0_tcat": (20, {}), "a_g1_t0": (30, {}), "a_g1_tcat": (30, {})}, [20, 30]),
    ],
)
def test_each_sample_is_read_once(tmp_path, files, read):
    for name, (length, changes) in files.items():
        write((tmp_path / name).parent, (tmp_path / name).name, length, **changes)
    assert lengths(read_recording(tmp_path)) == read


def test_a_gate_that_catgt_left_out_is_kept_with_a_warning(tmp_path):
    for stem, length in {"a_g0_t0": 20, "a_g0_tcat": 20, "a_g1_t0": 30}.items():
        write(tmp_path, stem, length)
    with pytest.warns(XbarWarning, match="only some gates"):
        recording = read_recording(tmp_path)
    assert lengths(recording) == [20, 30] and "not reading a_g0_t0" in reading_notes(recording)[-1]


@pytest.mark.parametrize(
    ("other", "changes", "cause"),
    [
        ("a_g1_t0", {"bank": 1}, "another bank"),
        ("a_g1_t0", {"channels": (0, 1, 5)}, "saved channels"),
        ("a_g1_t0", {"imAiRangeMax": 0.5}, "gains"),
        ("a_g1_t0", {"imDatPrb_sn": 7}, "probes"),
        ("b_g1_t0", {}, r"several runs \(a, b\)"),
        ("backup/a_g0_t0", {}, "the same samples"),
    ],
)
def test_what_is_not_one_recording_is_refused_but_each_file_opens(tmp_path, other, changes, cause):
    files = write(tmp_path, "a_g0_t0"), write((tmp_path / other).parent, (tmp_path / other).name, 20, **changes)
    with pytest.raises(InputError, match=cause):
        read_recording(tmp_path)
    (tmp_path / "broken.meta").write_bytes(b"\0")
    assert [lengths(read_recording(file)) for file in files] == [[50], [20]]


def test_a_joined_file_that_may_hold_later_gates_is_refused(tmp_path):
    for stem, length in {"a_g0_t0": 20, "a_g1_t0": 30, "a_g0_tcat": 50}.items():
        write(tmp_path, stem, length)
    with pytest.raises(InputError, match="may hold the same samples"):
        read_recording(tmp_path)


def test_a_renamed_file(tmp_path):
    file = write(tmp_path, "a_g0_t0")
    for suffix in (".bin", ".meta"):
        file.with_suffix(suffix).rename(tmp_path / f"mouse 1{suffix}")
    assert read_recording(tmp_path).channel_ids[0] == "imec0.ap#AP0"


def test_a_compressed_file_reads_like_its_original(tmp_path):
    mtscomp = pytest.importorskip("mtscomp")
    file = write(tmp_path, "a_g0_t0", sync=0)
    plain, compressed = read_recording(file), file.with_suffix(".cbin")
    mtscomp.compress(file, compressed, file.with_suffix(".ch"), sample_rate=30000.0, n_channels=3, dtype="int16")
    recording = pickle.loads(pickle.dumps(read_recording(compressed)))
    np.testing.assert_array_equal(recording.get_traces(return_in_uV=True), plain.get_traces(return_in_uV=True))
    assert lengths(read_recording(tmp_path)) == [50]
    file.with_suffix(".meta").unlink()
    np.testing.assert_array_equal(read_recording(compressed).get_traces(), plain.get_traces())


@pytest.mark.parametrize(
    ("name", "count", "gain"),
    [("NP1110_bank0", 384, 2.34375), ("NP1110_vstripe", 384, 2.34375), ("NP2020_sample", 1536, 3.02734375)],
)
def test_real_headers(data_folder, tmp_path, name, count, gain):
    meta = shutil.copyfile(next(data_folder.glob(f"spikeglx_metas/{name}*")), tmp_path / "a_g0_t0.imec0.ap.meta")
    lines = [line for line in meta.read_text().splitlines() if not line.startswith("fileSizeBytes")]
    meta.write_text("\n".join(lines))
    np.zeros((5, count + count // 384), "i2").tofile(meta.with_suffix(".bin"))
    recording = read_recording(meta)
    assert recording.get_traces().shape == (5, count) and recording.get_channel_gains() == pytest.approx(gain)
    stated = next(line for line in lines if line.startswith("~snsGeomMap")).split(")(")[1:]
    assert recording.get_channel_locations()[:, 1].tolist() == [float(entry.split(":")[2]) for entry in stated]


def test_a_real_recording_reads_as_spikeinterface_reads_it(data_folder):
    ours, theirs = read_recording(data_folder / "spikeglx_np2"), read_spikeglx(data_folder / "spikeglx_np2", "imec0.ap")
    for method in ("get_channel_ids", "get_channel_gains", "get_channel_groups", "get_channel_locations", "get_times"):
        np.testing.assert_array_equal(getattr(ours, method)(), getattr(theirs, method)())
    np.testing.assert_array_equal(ours.get_property("inter_sample_shift"), theirs.get_property("inter_sample_shift"))
