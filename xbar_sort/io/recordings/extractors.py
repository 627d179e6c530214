"""The formats that are handed whole to one of SpikeInterface's extractors.

Our part is to choose the stream that holds the spikes, and to keep the extractors from fetching or running code.
"""

import contextlib
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.extractor_classes import recording_extractor_full_dict

from xbar_sort.errors import InputError
from xbar_sort.io.reading import require_package
from xbar_sort.io.recordings.hdf5 import Hdf5Recording
from xbar_sort.io.recordings.plexon import PlexonRecording, warn_of_pauses
from xbar_sort.io.recordings.raw import check_file_size, checked_rate
from xbar_sort.io.streams import SPIKE_BAND_RATE_HZ, add_note, add_warning, choose_stream, note_stream

_VOLTS = ("V", "Volt", "Volts", "mV", "uV")
_OTHER_STREAM = re.compile(r"(?i)\b(ai|aux\w*|analog\w*|digital|ecu|sync|lfp|fp)\b")
# A longer pause starts a new segment. Without a tolerance, neo refuses the file.
_PAUSES = {"gap_tolerance_ms": 0.1}

# By name, each stream's arguments to the extractor and whether it could hold spikes.
Streams = dict[str, tuple[dict[str, Any], bool]]


def _neo_streams(extractor: Any, path: Path, **arguments: Any) -> Streams:
    reader = extractor.get_neo_io_reader(extractor.NeoRawIOClass, **extractor.map_to_neo_kwargs(path, **arguments))
    channels, blocks, streams = reader.header["signal_channels"], range(reader.block_count()), {}
    for block in blocks:
        for name, key in reader.header["signal_streams"][["name", "id"]].tolist():
            is_fast = (channels["sampling_rate"][channels["stream_id"] == key] >= SPIKE_BAND_RATE_HZ).any()
            choice = {"stream_id": key, **arguments} | ({"block_index": block} if len(blocks) > 1 else {})
            label = f"block{block}/" * (len(blocks) > 1) + (name or key)
            streams[label] = choice, bool(is_fast) and not _OTHER_STREAM.search(name)
    return streams


def _one_stream(extractor: Any, path: Path) -> Streams:
    return {path.name: ({}, True)}


def _maxwell_streams(extractor: Any, path: Path) -> Streams:
    with h5py.File(path, "r") as file:
        if "wells" not in file:
            return {"well000": ({}, True)}
        places = [(well, take) for well in file["wells"] for take in file["wells"][well]]
    return {f"{well}/{take}": ({"stream_id": well, "rec_name": take}, True) for well, take in places}


def _mcs_streams(extractor: Any, path: Path) -> Streams:
    streams = {}
    with h5py.File(path, "r") as file:
        for name, group in file["Data/Recording_0/AnalogStream"].items():
            is_fast = 1e6 / group["InfoChannel"]["Tick"][0] >= SPIKE_BAND_RATE_HZ
            is_electrode = "Electrode" in str(group.attrs.get("DataSubType", "Electrode"))
            streams[name] = {"stream_id": int(name.removeprefix("Stream_"))}, bool(is_fast and is_electrode)
    return streams


def _mda_streams(extractor: Any, path: Path) -> Streams:
    return {file.name: ({"raw_fname": file.name}, "firings" not in file.name) for file in sorted(path.glob("*.mda"))}


def _sinaps_streams(extractor: Any, path: Path) -> Streams:
    return {name: ({"stream_name": name}, name == "raw") for name in ("raw", "filt", "aux")}


def _time_series(extractor: Any, path: Path) -> Streams:
    return {name: ({"timeseries_path": name}, True) for name in extractor.fetch_available_timeseries_paths(path)}


def _without_analogue_inputs(recording: BaseRecording, path: Path) -> BaseRecording:
    """Drop Blackrock's analogue inputs, which share a file with the electrodes."""
    is_input = np.char.startswith(np.char.lower(recording.get_property("channel_name")), "ainp")
    if is_input.all() or not is_input.any():
        return recording
    recording = recording.remove_channels(recording.channel_ids[is_input])
    add_note(recording, f"not reading {is_input.sum()} analogue inputs (ainp)")
    return recording


def _checked_maxwell(recording: BaseRecording, path: Path) -> BaseRecording:
    """Check that HDF5 can decompress the traces, and pick the routed channels out of a file of the 2016 layout."""
    with h5py.File(path, "r") as file:
        rows = range(len(file["sig"])) if "wells" not in file else None
    if rows is not None:
        # neo returns all of the amplifiers' rows, under the names of the routed ones.
        whole = Hdf5Recording(path, "sig", recording.sampling_frequency, [str(row) for row in rows], time_axis=1)
        routed = whole.select_channels(recording.channel_ids)
        recording.copy_metadata(routed)
        routed.set_probegroup(recording.get_probegroup())
        recording = routed
    try:
        recording.get_traces(0, 0, 1)
    except (OSError, InputError):
        raise InputError(
            f"cannot decompress {path}: it is damaged, or needs MaxWell's HDF5 plugin, which is never downloaded for "
            "you; get the plugin from MaxWell, and set HDF5_PLUGIN_PATH to its folder"
        ) from None
    return recording


def _checked_mcs(recording: BaseRecording, path: Path) -> BaseRecording:
    """Warn of what SpikeInterface's extractor passes over: later recordings in the file, and pauses."""
    with h5py.File(path, "r") as file:
        if (count := len(file["Data"])) > 1:
            add_warning(recording, f"{path} holds {count} recordings, and only the first is read; export them apart")
        stream = file[f"Data/Recording_0/AnalogStream/Stream_{recording._kwargs['stream_id']}"]
        if len(stream["ChannelDataTimeStamps"]) > 1:
            add_warning(recording, f"{path} has gaps in its timestamps; spike times count samples, not that clock")
    return recording


@dataclass(frozen=True)
class Extractor:
    """How to open one format. `key` is SpikeInterface's name for it, which ``--format`` takes too.

    Attributes
    ----------
    suffixes
        The suffixes that tell this format from all others.
    takes_folder
        Whether the extractor opens a folder. A file in that folder then stands for it.
    package
        An optional package that the extractor needs.
    arguments
        What the extractor is always given.
    subclass
        Our own subclass of the extractor, if it needs correcting.
    finish
        Corrects or checks the recording that the extractor returned.
    """

    key: str
    title: str
    suffixes: tuple[str, ...] = ()
    takes_folder: bool = False
    package: str | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    list_streams: Callable[[Any, Path], Streams] = _neo_streams
    subclass: type | None = None
    finish: Callable[[BaseRecording, Path], BaseRecording] = lambda recording, path: recording

    def read(self, path: Path, stream: str | None) -> BaseRecording:
        """Open the stream of that name, or else the only one that could hold spikes."""
        if self.package:
            require_package(self.package, path)
        extractor = self.subclass or recording_extractor_full_dict[self.key]
        source = (path.parent if self.takes_folder and path.is_file() else path).absolute()
        # Some of neo's readers print advice and progress.
        with contextlib.redirect_stdout(io.StringIO()):
            streams = self.list_streams(extractor, source)
            neural = [name for name, (_, is_neural) in streams.items() if is_neural]
            name = choose_stream(path, streams, [path.name] if path.name in streams else neural, stream)
            recording = extractor(source, **self.arguments | streams[name][0])
            # A copy is rebuilt from these. MaxWell's extractor forgets its own, and the copy would fetch the plugin.
            recording._kwargs.update(self.arguments)
            recording = self.finish(recording, path)
            _check_ends(recording)
        note_stream(recording, self.title, name, streams)
        if recording.get_num_segments() > 1:
            add_note(recording, f"the recording pauses, and is read as {recording.get_num_segments()} segments")
        units = recording.get_property("physical_unit")
        if units is not None and not np.isin(units, _VOLTS).all():
            add_note(recording, "the file states no unit of voltage; templates in microvolts need --gain-to-uv")
        return recording


def _check_ends(recording: BaseRecording) -> None:
    """Read each segment's last sample, so that a truncated file fails now and not in the middle of a sort."""
    for segment in range(recording.get_num_segments()):
        length = recording.get_num_samples(segment)
        if length and recording.get_traces(segment, length - 1, length).shape != (1, recording.get_num_channels()):
            raise ValueError("its samples do not match its header")


def read_white_matter(path: Path, sampling_rate: float | None, num_channels: int | None) -> BaseRecording:
    """Open a White Matter file, which has a fixed header and gain but states neither its rate nor its channels."""
    if sampling_rate is None or num_channels is None or num_channels < 1:
        raise InputError(f"{path} does not describe itself; add --sampling-rate and --num-channels")
    extractor = recording_extractor_full_dict["whitematter"]
    check_file_size(path, num_channels, np.dtype(extractor.DTYPE), "check --num-channels", extractor.FILE_OFFSET)
    return extractor(str(path.absolute()), checked_rate(sampling_rate), num_channels)


EXTRACTORS = (
    Extractor("alphaomega", "Alpha Omega", (".mpx",), takes_folder=True),
    Extractor("axon", "Axon", (".abf",)),
    Extractor("axona", "Axona", (".set",), list_streams=_one_stream),
    Extractor("biocam", "3Brain", (".brw",)),
    Extractor(
        "blackrock",
        "Blackrock",
        tuple(f".ns{number}" for number in range(1, 7)),
        arguments=_PAUSES,
        list_streams=_one_stream,
        finish=_without_analogue_inputs,
    ),
    Extractor("ced", "CED", (".smrx",), package="sonpy"),
    Extractor("edf", "EDF", (".edf",), package="pyedflib"),
    Extractor(
        "maxwell",
        "MaxWell",
        arguments={"install_maxwell_plugin": False},
        list_streams=_maxwell_streams,
        finish=_checked_maxwell,
    ),
    Extractor("mcsh5", "Multi Channel Systems", list_streams=_mcs_streams, finish=_checked_mcs),
    Extractor("mcsraw", "Multi Channel Systems"),
    Extractor("mda", "MountainSort", (".mda",), takes_folder=True, list_streams=_mda_streams),
    Extractor(
        "neuralynx",
        "Neuralynx",
        (".ncs",),
        takes_folder=True,
        list_streams=lambda extractor, path: _neo_streams(extractor, path, strict_gap_mode=None, **_PAUSES),
    ),
    Extractor("neuroexplorer", "NeuroExplorer", (".nex",)),
    Extractor("neuronexus", "NeuroNexus", (".xdat.json",)),
    Extractor("neuroscope", "NeuroScope"),
    Extractor("nix", "NIX", (".nix",), package="nixio"),
    Extractor("nwbtimeseries", "NWB TimeSeries", list_streams=_time_series),
    Extractor("plexon", "Plexon", (".plx",), subclass=PlexonRecording, finish=warn_of_pauses),
    Extractor("sinapsresearchplatform", "SiNAPS", list_streams=_sinaps_streams),
    Extractor("sinapsresearchplatformh5", "SiNAPS", list_streams=_sinaps_streams),
    Extractor("spike2", "Spike2", (".smr",)),
    Extractor("spikegadgets", "SpikeGadgets", (".rec",)),
    Extractor("tdt", "TDT", (".tsq", ".tev", ".tbk", ".sev"), takes_folder=True),
)
