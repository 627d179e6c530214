"""SpikeGLX, Open Ephys and Intan, through SpikeInterface and neo, which do not notice a truncated file."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, append_recordings
from spikeinterface.extractors import neoextractors

from xbar_sort.errors import InputError, listed
from xbar_sort.io.reading import read_assignments, read_json, reading
from xbar_sort.io.recordings.raw import check_file_size
from xbar_sort.io.streams import SPIKE_BAND_RATE_HZ, add_note, choose_stream, note_stream

INTAN_SUFFIXES = (".rhd", ".rhs")
OPEN_EPHYS_INDEX = "structure.oebin"

_OTHER_STREAM = re.compile(r"SYNC$|\.lf$|LFP$|^nidq|^obx|NI-DAQ|ADC$")
_OTHER_CHANNEL = re.compile(r"AUX|ADC|SYNC")
_INT16 = np.dtype(np.int16)
_LEGACY_HEADER_BYTES, _LEGACY_RECORD_BYTES = 1024, 2070
_TRUNCATED = "it is truncated, so copy it again"


def read_spikeglx(path: Path, stream: str | None) -> BaseRecording:
    """A run's folder, whose gates and triggers become segments, or one ``.bin`` or ``.meta`` file."""
    folder = path if path.is_dir() else path.parent
    extractor = neoextractors.SpikeGLXRecordingExtractor
    if path.is_file() and not path.with_suffix(".bin").is_file():
        raise InputError(f"{path} has no .bin file beside it; copy that too, or decompress the .cbin")
    reader = _neo_reader(extractor, folder)
    names, neural = _streams(reader)
    files = {Path(info["bin_file"]): info for info in reader.signals_info_list}
    if path.is_file():
        own = files[path.with_suffix(".bin")]
        names = [name for name in names if name.startswith(own["stream_name"])]
        neural = [name for name in neural if name in names]
        files = {path.with_suffix(".bin"): own}
    name = choose_stream(path, names, neural, stream)
    for file, info in files.items():
        if name.startswith(info["stream_name"]):
            _check_spikeglx_size(file)
    recording = extractor(folder, stream_name=name)
    if path.is_file() and recording.get_num_segments() > 1:
        recording = recording.select_segments([own["seg_index"]])
    note_stream(recording, "SpikeGLX", name, names)
    return recording


def _check_spikeglx_size(file: Path) -> None:
    meta, size = read_assignments(file.with_suffix(".meta")), file.stat().st_size
    if size < int(meta.get("fileSizeBytes", 0)):
        raise InputError(
            f"{file} has {size:,} bytes and its .meta file says {int(meta['fileSizeBytes']):,}; "
            f"{_TRUNCATED}, or correct fileSizeBytes if it was cut on purpose"
        )
    check_file_size(file, int(meta["nSavedChans"]), _INT16, _TRUNCATED)


def read_open_ephys_legacy(path: Path, stream: str | None) -> BaseRecording:
    """The folder that holds the ``.continuous`` files, one above it, or any of those files."""
    files = sorted(path.rglob("*.continuous") if path.is_dir() else path.parent.glob("*.continuous"))
    folders = sorted({file.parent for file in files})
    if len(folders) > 1:
        raise InputError(f"{path} holds several recordings; give one of {listed(folders)}")
    _check_legacy_sizes(files)
    extractor = neoextractors.OpenEphysLegacyRecordingExtractor
    names, neural = _streams(_neo_reader(extractor, folders[0]))
    name = choose_stream(path, names, neural, stream)
    recording = extractor(folders[0], stream_name=name)
    note_stream(recording, "Open Ephys", name, names)
    return recording


def _check_legacy_sizes(files: list[Path]) -> None:
    """Each channel has a file. When a recording is stopped, some may get one more record than others."""
    runs = defaultdict[str, dict[Path, int]](dict)
    for file in files:
        size = runs[re.sub(r"(CH|AUX|ADC)\d+", r"\1", file.name)][file] = file.stat().st_size
        if size <= _LEGACY_HEADER_BYTES or (size - _LEGACY_HEADER_BYTES) % _LEGACY_RECORD_BYTES:
            raise InputError(f"{file} ends inside a record, at byte {size:,}; {_TRUNCATED}")
    for sizes in runs.values():
        longest = max(sizes.values())
        for file, size in sizes.items():
            if size < longest - _LEGACY_RECORD_BYTES:
                raise InputError(f"{file} has {size:,} bytes and another channel {longest:,}; {_TRUNCATED}")


def read_open_ephys_binary(path: Path, stream: str | None) -> BaseRecording:
    """A session's folder or any level below it. The recordings of one experiment become segments."""
    folder, wanted = path, ""
    if path.is_file():
        folder, wanted = (path.parent, "") if path.name == OPEN_EPHYS_INDEX else _above_stream(path)
    extractor = neoextractors.OpenEphysBinaryRecordingExtractor
    experiments = extractor.get_available_experiments(folder)
    if len(experiments) > 1:
        folders = sorted({index.parent.parent for index in folder.rglob(OPEN_EPHYS_INDEX)})
        raise InputError(f"{path} holds several experiments; give one of {listed(folders)}")
    for index in folder.rglob(OPEN_EPHYS_INDEX):
        _check_open_ephys_sizes(index)
    names, neural = _streams(_neo_reader(extractor, folder))
    name = choose_stream(path, names, [name for name in neural if name.endswith(wanted)], stream)
    recording = extractor(folder, stream_name=name)
    others = [str(item) for item in recording.channel_ids if _OTHER_CHANNEL.search(str(item))]
    if others and name in neural:
        recording = recording.remove_channels(others)
    note_stream(recording, "Open Ephys", name, [*names, *others] if name in neural else names)
    return recording


def _above_stream(data_file: Path) -> tuple[Path, str]:
    """The recording's folder and the stream's name, from ``recording/continuous/stream/continuous.dat``."""
    data_file = data_file.absolute()
    return data_file.parents[2], data_file.parent.name


def _check_open_ephys_sizes(index: Path) -> None:
    for stream in read_json(index)["continuous"]:
        file = index.parent / "continuous" / stream["folder_name"] / "continuous.dat"
        if not file.is_file():
            continue
        num_channels = len(stream["channels"])
        check_file_size(file, num_channels, _INT16, _TRUNCATED)
        num_samples = file.stat().st_size // (num_channels * _INT16.itemsize)
        if (times := file.with_name("timestamps.npy")).is_file():
            expected = len(np.load(times, mmap_mode="r", allow_pickle=False))
            if num_samples < expected:
                raise InputError(f"{file} has {num_samples:,} samples for {expected:,} times; {_TRUNCATED}")


def read_intan(path: Path, stream: str | None) -> BaseRecording:
    """A file, or a folder, whose files become segments in the order of their names."""
    folder = path if path.is_dir() else path.parent
    files = [path] if path.suffix.lower() in INTAN_SUFFIXES else intan_files(folder)
    extractor, parts = neoextractors.IntanRecordingExtractor, []
    for file in files:
        with reading(file, "an Intan recording, whole and with no gaps"):
            names, neural = _streams(_neo_reader(extractor, file))
            name = choose_stream(file, names, neural, stream)
            parts.append(extractor(file, stream_name=name))
    recording = parts[0] if len(parts) == 1 else append_recordings(parts)
    note_stream(recording, "Intan", name, names)
    if len(parts) > 1:
        add_note(recording, f"each file is a segment: {listed(file.name for file in files)}")
    return recording


def intan_files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.suffix.lower() in INTAN_SUFFIXES)


def _neo_reader(extractor: Any, path: Path) -> Any:
    return extractor.get_neo_io_reader(extractor.NeoRawIOClass, **extractor.map_to_neo_kwargs(path))


def _streams(reader: Any) -> tuple[list[str], list[str]]:
    """The names of all streams, and of those that are fast, in microvolts and not named as something else."""
    streams, channels = reader.header["signal_streams"], reader.header["signal_channels"]
    fast = channels[(channels["sampling_rate"] >= SPIKE_BAND_RATE_HZ) & (channels["units"] == "uV")]
    names = streams["name"][np.isin(streams["id"], fast["stream_id"])].tolist()
    return streams["name"].tolist(), [name for name in names if not _OTHER_STREAM.search(name)]
