"""The ``params.py`` of a Kilosort or phy folder. It is read as text and never run."""

import re
from pathlib import Path, PureWindowsPath

from spikeinterface.core import BaseRecording, concatenate_recordings

from xbar_sort.errors import InputError, listed
from xbar_sort.io.reading import read_assignments
from xbar_sort.io.recordings.raw import MIN_SAMPLING_RATE_HZ, read_raw
from xbar_sort.io.streams import note_stream

_QUOTED = re.compile(r"""(['"])(.*?)\1|#.*""")


def rate_and_width(folder: Path) -> tuple[float, int | None]:
    """Read the sampling rate and the raw file's channel count from ``params.py``, or else a SpikeGLX ``.meta`` file."""
    path, keys = folder / "params.py", ("sample_rate", "n_channels_dat")
    if not path.is_file() and len(metas := list(folder.glob("*.ap.meta"))) == 1:
        path, keys = metas[0], ("imSampRate", "nSavedChans")
    values = read_assignments(path) if path.is_file() else {}
    if keys[0] not in values:
        raise InputError(f"{folder} states no sampling rate; put a line like sample_rate = 30000 in params.py")
    rate, count = (_number(path, key, values[key]) if key in values else None for key in keys)
    if rate is None or rate < MIN_SAMPLING_RATE_HZ:
        raise InputError(f"{path}: {keys[0]} is {values[keys[0]]}; give it in Hz, as in 30000")
    return rate, None if count is None else int(count)


def read_phy_traces(folder: Path, on_mismatch: str | None = None) -> BaseRecording:
    """Open the raw file that ``params.py`` describes. Several are joined end to end, as Kilosort joins them."""
    path = folder / "params.py"
    values = read_assignments(path) if path.is_file() else {}
    names = [name for _, name in _QUOTED.findall(values.get("dat_path", "")) if name]
    files = [file for name in names if (file := _find(name, folder))]
    if not names or len(files) < len(names):
        cause = f"its raw file {listed(names)} is not there" if names else "it names no raw file"
        raise InputError(f"{folder} is a phy folder, and {cause}; give it as --templates, and the recording itself")
    (rate, count), dtype = rate_and_width(folder), re.search(r"u?int\d+|float\d+|[<>][iuf]\d", values.get("dtype", ""))
    if count is None or dtype is None:
        raise InputError(f"{path} lacks n_channels_dat or dtype; add them, or give the raw file itself")
    offset = int(_number(path, "offset", values.get("offset", "0")))
    try:
        parts = [read_raw(file, rate, count, dtype[0], offset, on_mismatch=on_mismatch) for file in files]
    except InputError as error:
        raise InputError(f"{error}; the description comes from n_channels_dat, dtype and offset in {path}") from None
    recording = parts[0] if len(parts) == 1 else concatenate_recordings(parts)
    note_stream(recording, "phy", listed(files), [])
    return recording


def _find(name: str, folder: Path) -> Path | None:
    """Look for the raw file where it is named, and in and beside the folder, which may come from another machine."""
    written = PureWindowsPath(name)
    places = (folder / written.as_posix(), folder / written.name, folder.resolve().parent / written.name)
    return next((place for place in places if place.is_file()), None)


def _number(path: Path, key: str, text: str) -> float:
    number = re.fullmatch(r"(?:[\w.]+\()?(\d[\d_]*\.?\d*(?:[eE][+-]?\d+)?)\)?\s*;?\s*(?:#.*)?", text)
    if number is None:
        raise InputError(f"{path}: {key} is {text}, and the file is never run; write it as a plain number")
    return float(number[1])


def is_phy(path: Path) -> bool:
    """Tell whether a folder holds the output of Kilosort or phy."""
    return (path / "spike_times.npy").is_file()
