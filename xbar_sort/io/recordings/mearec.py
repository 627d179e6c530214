"""MEArec recordings, read with h5py alone, under the ids that ``spikeinterface.read_mearec`` gives."""

from pathlib import Path

import h5py
from spikeinterface.core import BaseRecording

from xbar_sort.errors import InputError
from xbar_sort.io.recordings.hdf5 import Hdf5Segment

HDF5_SUFFIXES = (".h5", ".hdf5")
_PLANE_AXES = {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2]}


def is_hdf5(path: Path) -> bool:
    """Tell an HDF5 file by its suffix or its signature, so that a damaged one is not taken for raw samples."""
    return path.is_file() and (path.suffix.lower() in HDF5_SUFFIXES or h5py.is_hdf5(path))


class MEArecRecording(BaseRecording):
    """The traces of a MEArec file, read as they are asked for."""

    def __init__(self, file_path: str | Path) -> None:
        path = Path(file_path).absolute()
        with h5py.File(path, "r") as file:
            require_dataset(file, "recordings", path)
            rate = float(file["info/recordings/fs"][()])
            traces, positions = file["recordings"], file["channel_positions"][()]
            if traces.shape[1:] != (len(positions),):
                raise ValueError(f"its traces of shape {traces.shape} are not samples × {len(positions)}")
            super().__init__(rate, [str(index + 1) for index in range(len(positions))], traces.dtype)
            self.add_recording_segment(Hdf5Segment(path, "recordings", rate))
            gain = traces.attrs.get("gain_to_uV", 1.0)
            self.set_channel_gains(float(gain))
            self.set_channel_offsets(0.0)
            plane = file["info/electrodes/plane"].asstr()[()] if "info/electrodes/plane" in file else "yz"
            self.set_dummy_probe_from_locations(positions[:, _PLANE_AXES[plane]])
            self.annotate(is_filtered=bool(file["info/recordings/filter"][()]))
        self._kwargs = {"file_path": str(path)}


def require_dataset(file: h5py.File, name: str, path: Path) -> None:
    """Raise ``InputError`` unless the file is a MEArec recording that holds `name`."""
    if name in file and "info/recordings" in file:
        return
    if "templates" in file and "celltypes" in file:
        raise InputError(
            f"{path} is a MEArec template library, not a recording; "
            "make a recording from it with xbar-sort dataset --library"
        )
    raise InputError(f"{path} is not a MEArec recording: it has no {name}; save it as a SpikeInterface folder")
