"""Telling the format of a file or folder, by the names that ``--format`` takes."""

from pathlib import Path

import h5py

from xbar_sort.errors import InputError, listed
from xbar_sort.io.recordings import rigs
from xbar_sort.io.recordings.extractors import EXTRACTORS
from xbar_sort.io.recordings.mearec import is_hdf5
from xbar_sort.io.recordings.nwb import is_nwb
from xbar_sort.io.recordings.phy_params import is_phy
from xbar_sort.io.recordings.spikeglx_files import samples_beside
from xbar_sort.io.recordings.zarr_stores import is_zarr

_BY_SUFFIX = {
    ".npy": "npy",
    ".mat": "mat",
    ".meta": "spikeglx",
    ".oebin": "openephysbinary",
    ".pl2": "plexon2",
    **dict.fromkeys((".continuous", ".openephys"), "openephyslegacy"),
    **dict.fromkeys(rigs.INTAN_SUFFIXES, "intan"),
    **{suffix: extractor.key for extractor in EXTRACTORS for suffix in extractor.suffixes},
}
_FOLDER_SUFFIXES = {suffix for extractor in EXTRACTORS if extractor.takes_folder for suffix in extractor.suffixes}
_DATA_SUFFIXES = {".bin", ".cbin", ".dat", ".raw", ".nwb", ".h5", *_BY_SUFFIX} - {".meta", ".openephys", ".set"}
# Read as raw samples, these would sort without complaint and give nonsense.
_NOT_TRACES = {
    **dict.fromkeys(
        (".npz", ".wav", ".zip", ".gz", ".json", ".toml", ".csv", ".tsv", ".txt", ".xml", ".py", ".prb", ".nex5"),
        "open it with SpikeInterface, and give the folder from recording.save()",
    ),
    **dict.fromkeys((".mcd", ".msrd"), "export it to HDF5 with Multi Channel Systems' DataManager"),
    **dict.fromkeys((".nev", ".nse", ".nst", ".ntt"), "they hold events, so give the .ns5, .ns6 or .ncs file"),
    ".xdat": "give the .xdat.json file beside it",
}
# How far below a folder a rig's files are looked for: session/node/experiment/recording/file.
_DEPTH = 4


def detect_format(path: Path) -> tuple[Path, str]:
    """Return what to open and the name of its format. A folder with one data file stands for that file."""
    if not path.is_dir():
        return path, _file_format(path)
    if name := _folder_format(path):
        return path, name
    if (path / "result.json").is_file() or (path / "numpysorting_info.json").is_file():
        raise InputError(f"{path} holds spikes, not traces; give it as --templates, and the recording itself")
    files = _data_files(path)
    if files and _suffix(files[0]) in _FOLDER_SUFFIXES:
        return path, _BY_SUFFIX[_suffix(files[0])]
    if len(files) == 1:
        return files[0], _file_format(files[0])
    if files:
        raise InputError(f"{path} holds several files; give one of {listed(file.name for file in files)}")
    raise InputError(
        f"{path} holds no saved recording; give the folder of one session, a folder from SpikeInterface's "
        "recording.save(), or a file"
    )


def only_data_file(folder: Path) -> Path:
    """Find the file that a folder stands for, when its format is one of single files."""
    files = _data_files(folder)
    if len(files) != 1:
        raise InputError(f"{folder} is a folder; give the recording's file")
    return files[0]


def _data_files(folder: Path) -> list[Path]:
    """List the files that could hold traces. Those of a format that fills a folder hide all others."""
    files = sorted(file for file in folder.iterdir() if file.is_file() and not file.name.startswith("._"))
    files = [file for file in files if _suffix(file) in _DATA_SUFFIXES]
    return [file for file in files if _suffix(file) in _FOLDER_SUFFIXES - {".mda"}] or files


def _suffix(path: Path) -> str:
    return ".xdat.json" if path.name.lower().endswith(".xdat.json") else path.suffix.lower()


def _file_format(path: Path) -> str:
    suffix = _suffix(path)
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix in (".dat", ".xml") and b"<acquisitionSystem>" in _start(path.with_suffix(".xml")):
        return "neuroscope"
    if suffix in _NOT_TRACES:
        raise InputError(f"{path}: {suffix} files are not read as recordings; {_NOT_TRACES[suffix]}")
    if is_nwb(path):
        return "nwb"
    if is_hdf5(path):
        return _hdf5_format(path)
    if suffix in (".bin", ".cbin") and path.with_suffix(".meta").is_file():
        return "spikeglx"
    if suffix in (".cbin", ".ch"):
        return "mtscomp"
    if suffix == ".bin" and path.with_suffix(".set").is_file():
        return "axona"
    if path.name == "continuous.dat" and rigs.open_ephys_recording_above(path):
        return "openephysbinary"
    if path.name == "amplifier.dat" and rigs.intan_files(path.parent):
        return "intan"
    return "mcsraw" if _start(path).startswith(b"MC_DataTool") else "raw"


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(2**16)


def _hdf5_format(path: Path) -> str:
    with h5py.File(path, "r") as file:
        if "version" in file and ("wells" in file or "sig" in file):
            return "maxwell"
        if "Data/Recording_0" in file:
            return "mcsh5"
        return "sinapsresearchplatformh5" if "Advanced Recording Parameters" in file else "mearec"


def _folder_format(folder: Path) -> str | None:
    if (folder / "recording" / "binary.json").is_file():
        return "dataset"
    if (folder / "binary.json").is_file():
        return "binaryfolder"
    if is_zarr(folder):
        return "nwbzarr" if (folder / "acquisition").is_dir() else "zarr"
    if rigs.intan_files(folder):
        return "intan"
    for depth in range(_DEPTH):
        below = "*/" * depth
        if any(map(samples_beside, folder.glob(f"{below}*.meta"))):
            return "spikeglx"
        if any(folder.glob(below + rigs.OPEN_EPHYS_INDEX)):
            return "openephysbinary"
        if any(folder.glob(f"{below}*.continuous")):
            return "openephyslegacy"
    # Kilosort often writes its output into a stream's own folder.
    if is_phy(folder):
        return "phy"
    return "openephysbinary" if rigs.open_ephys_recording_above(folder) else None
