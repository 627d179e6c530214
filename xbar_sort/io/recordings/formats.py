"""Opening a user's recording, whatever its form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from spikeinterface.core import BaseRecording

from xbar_sort.errors import InputError, listed
from xbar_sort.io.probes.geometry import apply_probe
from xbar_sort.io.reading import existing_path, reading
from xbar_sort.io.recordings import rigs
from xbar_sort.io.recordings.arrays import read_mat, read_npy
from xbar_sort.io.recordings.mearec import MEArecRecording, is_hdf5
from xbar_sort.io.recordings.nwb import is_nwb, read_nwb
from xbar_sort.io.recordings.phy_params import is_phy, read_phy_traces
from xbar_sort.io.recordings.raw import read_raw
from xbar_sort.io.recordings.saved_folders import read_binary_folder
from xbar_sort.io.recordings.zarr_stores import ZarrRecording, is_zarr
from xbar_sort.io.streams import add_note

# Read as raw samples, these would sort without complaint and give nonsense.
_SUFFIXES_WITH_HEADERS = {
    *(".npz", ".ncs", ".ns5", ".ns6", ".plx", ".pl2", ".smr", ".smrx", ".abf", ".edf", ".mda", ".wav"),
    *(".cbin", ".zip", ".gz", ".json", ".toml", ".csv", ".tsv", ".txt", ".xml", ".py", ".prb"),
}
_DATA_SUFFIXES = {".bin", ".dat", ".raw", ".mat", ".npy", ".nwb", ".h5"}
# How far below a folder a rig's files are looked for: session/node/experiment/recording/file.
_DEPTH = 4


@dataclass(frozen=True)
class _Form:
    """``read`` takes the path, and the ``options`` by name. ``has_gain`` if the file states its units."""

    name: str
    read: Callable[..., BaseRecording]
    options: tuple[str, ...] = ()
    has_gain: bool = True


_ARRAY_OPTIONS = ("sampling_rate", "num_channels")
_RAW = _Form("a raw binary", read_raw, (*_ARRAY_OPTIONS, "dtype", "header_bytes"), has_gain=False)
_NPY = _Form("a NumPy array", read_npy, _ARRAY_OPTIONS, has_gain=False)
_MAT = _Form("a MATLAB file", read_mat, (*_ARRAY_OPTIONS, "stream"), has_gain=False)
_NWB = _Form("an NWB file", read_nwb, ("stream",))
_SPIKEGLX = _Form("a SpikeGLX recording", rigs.read_spikeglx, ("stream",))
_OPEN_EPHYS = _Form("an Open Ephys recording", rigs.read_open_ephys_binary, ("stream",))
_LEGACY = _Form("an Open Ephys recording", rigs.read_open_ephys_legacy, ("stream",))
_INTAN = _Form("an Intan recording", rigs.read_intan, ("stream",))
_PHY = _Form("a phy folder", read_phy_traces, has_gain=False)
_BY_SUFFIX = {
    ".npy": _NPY,
    ".mat": _MAT,
    ".meta": _SPIKEGLX,
    ".oebin": _OPEN_EPHYS,
    **dict.fromkeys((".continuous", ".openephys"), _LEGACY),
    **dict.fromkeys(rigs.INTAN_SUFFIXES, _INTAN),
}


def read_recording(
    path: str | Path,
    sampling_rate: float | None = None,
    num_channels: int | None = None,
    dtype: str | None = None,
    *,
    header_bytes: int | None = None,
    gain_to_uv: float | None = None,
    stream: str | None = None,
    probe: str | Path | None = None,
) -> BaseRecording:
    """Open the neural channels of a recording. ``streams.reading_notes`` tells what was chosen.

    Nothing is unpickled or run, and no class that a file names is imported.

    Parameters
    ----------
    path
        SpikeGLX, Open Ephys, Intan, NWB, MEArec, ``.mat``, ``.npy``, a raw binary, a SpikeInterface folder
        (binary or zarr), a data set, or a phy folder with its raw file. An option that the form has no use for
        is refused.
    sampling_rate
        In Hz, for a raw binary or an array. It overrides the rate in a ``.mat`` file.
    num_channels
        For a raw binary, or to tell the axes of an array apart.
    dtype, header_bytes
        For a raw binary: the type of a sample, and the bytes before the first.
    gain_to_uv
        For a raw binary or an array: the microvolts of a stored 1.
    stream
        The stream, NWB series or MATLAB variable, where more than one could hold the spikes.
    probe
        probeinterface JSON, ``.prb``, ``chanMap.mat`` or a phy folder. Unconnected channels are dropped.
    """
    path = existing_path(path)
    options = {
        "sampling_rate": sampling_rate,
        "num_channels": num_channels,
        "dtype": dtype,
        "header_bytes": header_bytes,
        "stream": stream,
    }
    with reading(path, "a recording"):
        path, found = _folder_form(path) if path.is_dir() else (path, _file_form(path))
    # A rig's samples can still be read when the files that describe them cannot.
    as_raw = path.suffix.lower() in (".bin", ".dat") and None not in (sampling_rate, num_channels, dtype)
    form = _RAW if as_raw else found
    needless = [name for name, value in options.items() if value is not None and name not in form.options]
    if gain_to_uv is not None and form.has_gain:
        needless.append("gain_to_uv")
    if needless:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in needless)
        raise InputError(f"{path} is {form.name}; leave out {flags}")
    with reading(path, form.name):
        recording = form.read(path, **{name: options[name] for name in form.options})
    if form is not found:
        add_note(recording, f"{path.name} is of {found.name}, but is read as raw, with any sync channel")
    if gain_to_uv is not None:
        if not (math.isfinite(gain_to_uv) and gain_to_uv > 0):
            raise InputError(f"--gain-to-uv is {gain_to_uv:g}; give a number above 0, as in 0.195")
        recording.set_channel_gains(float(gain_to_uv))
        recording.set_channel_offsets(0.0)
    if probe is None and form is _PHY and (path / "channel_map.npy").is_file():
        probe = path
    return recording if probe is None else apply_probe(recording, probe)


def _file_form(path: Path) -> _Form:
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix in _SUFFIXES_WITH_HEADERS:
        raise InputError(
            f"{path}: {suffix} files are not read as recordings; open it with SpikeInterface, and give the "
            "folder from recording.save()"
        )
    if is_nwb(path):
        return _NWB
    if is_hdf5(path):
        return _Form("a MEArec recording", MEArecRecording)
    if suffix == ".bin" and path.with_suffix(".meta").is_file():
        return _SPIKEGLX
    if path.name == "continuous.dat" and (path.parent / ".." / ".." / rigs.OPEN_EPHYS_INDEX).is_file():
        return _OPEN_EPHYS
    if path.name == "amplifier.dat" and rigs.intan_files(path.parent):
        return _INTAN
    return _RAW


def _folder_form(folder: Path) -> tuple[Path, _Form]:
    """What to read, which is the folder itself or the one data file in it."""
    if form := _known_folder(folder):
        return folder, form
    if (folder / "result.json").is_file() or (folder / "numpysorting_info.json").is_file():
        raise InputError(f"{folder} holds spikes, not traces; give it as --templates, and the recording itself")
    files = sorted(file for file in folder.iterdir() if file.is_file() and file.suffix.lower() in _DATA_SUFFIXES)
    if len(files) == 1:
        return files[0], _file_form(files[0])
    if files:
        raise InputError(f"{folder} holds several files; give one of {listed(file.name for file in files)}")
    raise InputError(
        f"{folder} holds no saved recording; give the folder of one SpikeGLX, Open Ephys or Intan session, "
        "a folder from SpikeInterface's recording.save(), or a file"
    )


def _known_folder(folder: Path) -> _Form | None:
    if (folder / "recording" / "binary.json").is_file():
        return _Form("a data set", lambda path: read_binary_folder(path / "recording"))
    if (folder / "binary.json").is_file():
        return _Form("a SpikeInterface recording", read_binary_folder)
    if is_zarr(folder):
        return _Form("a zarr recording", ZarrRecording)
    if rigs.intan_files(folder):
        return _INTAN
    for depth in range(_DEPTH):
        below = "*/" * depth
        if any(meta.with_suffix(".bin").is_file() for meta in folder.glob(f"{below}*.meta")):
            return _SPIKEGLX
        if any(folder.glob(below + rigs.OPEN_EPHYS_INDEX)):
            return _OPEN_EPHYS
        if any(folder.glob(f"{below}*.continuous")):
            return _LEGACY
    return _PHY if is_phy(folder) else None
