"""Open Ephys and Intan recordings, read through SpikeInterface, with checks for truncated files and lost samples."""

import os
import re
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, append_recordings
from spikeinterface.extractors import neoextractors

from xbar_sort.errors import InputError, listed
from xbar_sort.io.reading import read_json, reading
from xbar_sort.io.recordings.clock import ClockedRecording, StoredTimes, survey_times, warn_of_gaps
from xbar_sort.io.recordings.raw import check_file_size
from xbar_sort.io.streams import SPIKE_BAND_RATE_HZ, add_note, choose_stream, note_stream

INTAN_SUFFIXES = (".rhd", ".rhs")
OPEN_EPHYS_INDEX = "structure.oebin"

_OTHER_STREAM = re.compile(r"SYNC$|LFP$|NI-DAQ|ADC$")
_OTHER_CHANNEL = re.compile(r"AUX|ADC|SYNC")
_INT16 = np.dtype(np.int16)
_LEGACY_HEADER_BYTES, _LEGACY_RECORD_BYTES = 1024, 2070
_TRUNCATED = "it is truncated, so copy it again"


def read_open_ephys_legacy(path: Path, stream: str | None) -> BaseRecording:
    """Open the folder that holds the ``.continuous`` files, given as itself, a folder above it or one of its files."""
    files = sorted(path.rglob("*.continuous") if path.is_dir() else path.parent.glob("*.continuous"))
    folders = sorted({file.parent for file in files})
    if len(folders) > 1:
        raise InputError(f"{path} holds several recordings; give one of {listed(folders)}")
    _check_legacy_sizes(files)
    extractor = neoextractors.OpenEphysLegacyRecordingExtractor
    names, neural = _streams(_neo_reader(extractor, folders[0]))
    name = choose_stream(path, names, neural, stream)
    recording = extractor(folders[0].absolute(), stream_name=name)
    note_stream(recording, "Open Ephys", name, names)
    return recording


def _check_legacy_sizes(files: list[Path]) -> None:
    """Refuse a truncated channel file. When a recording stops, some channels may get one more record than others."""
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
    """Open a session's folder, or any folder or file below it. The recordings of one experiment become segments."""
    folder, wanted = _full_path(path), ""
    if above := open_ephys_recording_above(path):
        below = folder.relative_to(above).parts
        folder, wanted = above, below[1] if len(below) > 1 and below[0] == "continuous" else ""
    indices = sorted(folder.rglob(OPEN_EPHYS_INDEX))
    for index in indices:
        if not re.fullmatch(r"experiment\d+/recording\d+", f"{index.parents[1].stem}/{index.parent.stem}"):
            raise InputError(
                f"{index.parent} is not named as Open Ephys names it; move or rename it so that its path ends like "
                "experiment1/recording1"
            )
        _check_open_ephys_sizes(index)
    experiments = sorted({index.parents[1] for index in indices})
    # Record nodes are told apart by their names, but the sessions above them are not.
    sessions = {each.parents[1] if each.parent.name.startswith("Record") else each.parent for each in experiments}
    if len({each.name for each in experiments}) > 1 or len(sessions) > 1:
        raise InputError(f"{path} holds several experiments; give one of {listed(experiments)}")
    extractor = neoextractors.OpenEphysBinaryRecordingExtractor
    names, neural = _streams(_neo_reader(extractor, folder))
    named = [name for name in names if name.rpartition("#")[2] == wanted]
    name = choose_stream(path, names, [name for name in neural if name in named or not wanted], stream)
    recording = _on_open_ephys_clock(extractor(folder, stream_name=name))
    others = [str(item) for item in recording.channel_ids if _OTHER_CHANNEL.search(str(item))]
    if others and name in neural:
        recording = recording.remove_channels(others)
    note_stream(recording, "Open Ephys", name, [*names, *others] if name in neural else names)
    return recording


def open_ephys_recording_above(path: Path) -> Path | None:
    """Find the folder with ``structure.oebin``, from itself, that file, or anything in its ``continuous`` folder."""
    path = _full_path(path)
    places = [path.parent if path.name == OPEN_EPHYS_INDEX else path]
    places += [folder.parent for folder in (path, *path.parents[:2]) if folder.name == "continuous"]
    return next((place for place in places if (place / OPEN_EPHYS_INDEX).is_file()), None)


def _full_path(path: Path) -> Path:
    """Spell out ``.`` and ``..``, since neo reads the names of the folders above the one that it is given."""
    spelt = Path(os.path.normpath(path.absolute()))
    # A link to a recording's folder can have any name. A link to a file may lead into a store of unrelated names.
    is_alias = spelt.is_dir() and spelt.is_symlink() and not re.fullmatch(r"(recording|experiment)\d+", spelt.name)
    return path.resolve() if is_alias or ".." in path.parts else spelt


def _on_open_ephys_clock(recording: Any) -> BaseRecording:
    """Follow the stored sample numbers where the acquisition dropped samples, and warn of that."""
    clocks: list[float | dict[str, Any]] = []
    gaps = {}
    for segment in range(recording.get_num_segments()):
        described = recording.neo_reader.get_analogsignal_buffer_description(0, segment, _buffer_id(recording))
        folder = Path(described["file_path"]).parent
        # Before version 0.6, timestamps.npy held the sample numbers.
        file = folder / ("sample_numbers.npy" if (folder / "sample_numbers.npy").is_file() else "timestamps.npy")
        numbers, length = np.load(file, mmap_mode="r", allow_pickle=False), recording.get_num_samples(segment)
        if numbers.dtype.kind in "iu" and len(numbers) >= length > 1 and numbers[length - 1] - numbers[0] != length - 1:
            times = StoredTimes(str(file), ticks_per_s=recording.sampling_frequency)
            gaps[str(folder)] = survey_times(times, length)
            clocks.append(asdict(times))
        else:
            clocks.append(float(recording.get_start_time(segment)))
    if gaps:
        recording = ClockedRecording(recording, clocks)
    for name, timing in gaps.items():
        warn_of_gaps(recording, name, timing)
    return recording


def _buffer_id(recording: Any) -> str:
    return recording.neo_reader.header["signal_streams"]["buffer_id"][recording.stream_index]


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
    """Open an Intan file, or a folder whose files become segments in the order of their names."""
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
    """List a folder's Intan files, without the "._" files that macOS leaves beside them."""
    return sorted(file for file in folder.glob("[!.]*") if file.suffix.lower() in INTAN_SUFFIXES)


def _neo_reader(extractor: Any, path: Path) -> Any:
    return extractor.get_neo_io_reader(extractor.NeoRawIOClass, **extractor.map_to_neo_kwargs(path))


def _streams(reader: Any) -> tuple[list[str], list[str]]:
    """List all streams, and those that could hold spikes: fast, in microvolts and not named as something else."""
    streams, channels = reader.header["signal_streams"], reader.header["signal_channels"]
    fast = channels[(channels["sampling_rate"] >= SPIKE_BAND_RATE_HZ) & (channels["units"] == "uV")]
    names = streams["name"][np.isin(streams["id"], fast["stream_id"])].tolist()
    return streams["name"].tolist(), [name for name in names if not _OTHER_STREAM.search(name)]
