"""Recognising the folders of Kilosort 2.5 and 3, whose channel map is not that of the raw file.

These versions write a preprocessed copy, ``temp_wh.dat``, of the connected channels in the order of the user's
``chanMap.mat``. Their ``channel_map.npy`` counts the channels of that copy, so only the positions say which are meant.
"""

import warnings
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording

from xbar_sort.errors import InputError, XbarWarning
from xbar_sort.io.output.inputs import input_paths
from xbar_sort.io.reading import read_array, read_assignments

GIVE_THE_MAP = "give the chanMap.mat that Kilosort ran with as --probe"
_VERSION_4_FILES = ("ops.npy", "whitening_mat_dat.npy", "kilosort4.log")


def is_version_4(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _VERSION_4_FILES)


def is_renumbered(folder: Path) -> bool:
    """Tell whether a phy folder's channel map counts the channels of a preprocessed copy.

    Users often point ``params.py`` back at the raw file. The whitening matrix still gives these versions away: as the
    copy is white already, they store a small multiple of the identity.
    """
    channels = read_array(folder / "channel_map.npy").ravel()
    is_exported = (folder / "channel_map_si.npy").is_file()
    if is_version_4(folder) or is_exported or not np.array_equal(channels, np.arange(len(channels))):
        return False
    if _names_copy(folder):
        return True
    matrix = next((read_array(path) for path in sorted(folder.glob("whitening_mat*.npy"))), np.eye(1))
    return len(matrix) > 1 and matrix.flat[0] != 1 and np.array_equal(matrix, matrix.flat[0] * np.eye(len(matrix)))


def check_as_probe(folder: Path, recording: BaseRecording) -> None:
    """Refuse such a folder as the probe of a recording with other channels, and warn if their order is in doubt."""
    if not (folder / "channel_map.npy").is_file() or not is_renumbered(folder):
        return
    kept, count = read_array(folder / "channel_map.npy").size, recording.get_num_channels()
    if kept != count:
        raise InputError(
            f"{folder} is from Kilosort 2.5 or 3, and does not say which {kept} of the recording's {count} channels it "
            f"used; {GIVE_THE_MAP}"
        )
    own_files = {path.name for path in input_paths(folder)}
    if _names_copy(folder) and any(path.name in own_files for path in input_paths(recording)):
        return
    warnings.warn(
        f"{folder} is from Kilosort 2.5 or 3, which list the channels in the order of their chanMap, and that is taken "
        f"to be the recording's order; if it is not, {GIVE_THE_MAP}",
        XbarWarning,
        stacklevel=2,
    )


def _names_copy(folder: Path) -> bool:
    values = read_assignments(folder / "params.py") if (folder / "params.py").is_file() else {}
    return values.get("hp_filtered", "").startswith("True") or "temp_wh" in values.get("dat_path", "")
