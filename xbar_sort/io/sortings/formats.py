"""Opening a user's templates or sorting, whatever its format."""

from dataclasses import replace
from pathlib import Path
from typing import get_args

from spikeinterface.core import BaseSorting, Templates

from xbar_sort.errors import InputError
from xbar_sort.io.reading import existing_path, read_json, reading
from xbar_sort.io.recordings.mearec import is_hdf5
from xbar_sort.io.recordings.nwb import is_nwb
from xbar_sort.io.recordings.phy_params import is_phy
from xbar_sort.io.recordings.zarr_stores import is_zarr
from xbar_sort.io.sortings.analyzers import is_analyzer, read_analyzer
from xbar_sort.io.sortings.mearec import read_mearec_sorting
from xbar_sort.io.sortings.nwb import read_nwb_units
from xbar_sort.io.sortings.phy import read_phy
from xbar_sort.io.sortings.result_folder import RESULT_FILE, read_result_units
from xbar_sort.io.sortings.saved_folders import read_npz_sorting, read_sorting_folder
from xbar_sort.io.sortings.sorter_output import SorterOutput, Use, as_marked
from xbar_sort.io.sortings.spike_tables import TABLE_SUFFIXES, read_spike_table
from xbar_sort.io.sortings.spike_times import SpikeTimes
from xbar_sort.io.sortings.zarr_stores import read_zarr_units


def read_templates(path: str | Path, use: Use = "auto") -> Templates | BaseSorting | SorterOutput | SpikeTimes:
    """Read ``Templates``, a sorting, or an earlier sort that has both: a phy folder, an analyzer or a result.

    An NWB file or a table gives `SpikeTimes`, which become a sorting once the recording is known.
    Nothing is unpickled or run, and no class that a file names is imported.

    Parameters
    ----------
    use
        What gives an earlier sort's units: its "spikes" or its "waveforms". With "auto", a result gives its
        waveforms, and the others their spikes if those are of the recording that is sorted.
    """
    if use not in get_args(Use):
        raise InputError(f"templates cannot come from {use!r}; choose auto, spikes or waveforms")
    path = existing_path(path)
    units = _read(path)
    waveforms = units.templates if isinstance(units, SorterOutput) else units
    lacks = isinstance(units, Templates) if use == "spikes" else not isinstance(waveforms, Templates)
    if use != "auto" and lacks:
        raise InputError(f"{path} stores no {use}; leave out --templates-from")
    return replace(units, use=use) if isinstance(units, SorterOutput) and use != "auto" else units


def _read(path: Path) -> Templates | BaseSorting | SorterOutput | SpikeTimes:
    if path.name in ("params.py", "templates.npy", RESULT_FILE):
        path = path.parent
    # SpikeInterface's run_sorter keeps the sorter's own files one level down.
    if (path / "sorter_output").is_dir():
        return _read(path / "sorter_output")
    if (path / RESULT_FILE).is_file():
        _, sorting, templates = read_result_units(path)
        return SorterOutput(str(path), sorting, templates, use="waveforms")
    if is_phy(path):
        return read_phy(path)
    if is_analyzer(path):
        return read_analyzer(path)
    if is_zarr(path):
        return read_zarr_units(path)
    if (path / "numpysorting_info.json").is_file():
        return read_sorting_folder(path)
    if (path / "sorting_cached.npz").is_file():
        return read_npz_sorting(path / "sorting_cached.npz")
    with reading(path, "a sorting"):
        if path.is_file() and is_nwb(path):
            return read_nwb_units(path)
    if path.is_file() and path.suffix.lower() in TABLE_SUFFIXES:
        return read_spike_table(path)
    if is_hdf5(path):
        return read_mearec_sorting(path)
    if path.suffix.lower() == ".npz":
        return read_npz_sorting(path)
    if path.suffix.lower() == ".json":
        return _read_json_templates(path)
    if (path / "program.json").is_file():
        raise InputError(f"{path} is a compiled program; give it as --program")
    if (path / "first_half").is_dir():
        raise InputError(f"{path} is a whole data set; give its sorting {path / 'first_half'} as the templates")
    raise InputError(
        f"{path} holds no templates or spikes in a known form; give SpikeInterface Templates (zarr or JSON), "
        "a saved sorting (folder, zarr or npz), a Kilosort or phy folder, an analyzer, an NWB file, a CSV of times "
        "and units, a MEArec recording or a result"
    )


def _read_json_templates(path: Path) -> Templates:
    content = read_json(path)
    if "templates_array" not in content:
        raise InputError(f"{path} is not from Templates.to_json(); for a sorting or a result, give its folder")
    with reading(path, "SpikeInterface templates"):
        return as_marked(Templates.from_dict(content), content)
