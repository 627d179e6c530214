"""Templates and sortings in SpikeInterface's zarr stores."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr
from spikeinterface.core import BaseSorting, Templates

from xbar_sort.errors import InputError
from xbar_sort.io.reading import reading
from xbar_sort.io.recordings.zarr_stores import open_zarr, safe_array
from xbar_sort.io.sortings.sorter_output import as_marked
from xbar_sort.io.sortings.spike_vectors import build_sorting


def read_zarr_units(path: Path) -> Templates | BaseSorting:
    """Read what ``Templates.to_zarr`` or ``sorting.save(format="zarr")`` wrote."""
    with reading(path, "zarr templates or spikes"):
        root = open_zarr(path)
        if "templates_array" in root:
            for name, member in root.members(max_depth=None):
                if isinstance(member, zarr.Array):
                    safe_array(root, name)
            return as_marked(Templates.from_zarr_group(root), root.attrs)
        if "spikes" not in root:
            raise InputError(f"{path} holds neither templates nor spikes; give a Templates or sorting folder")
        return zarr_sorting(root)


def zarr_sorting(root: Any) -> BaseSorting:
    bounds = safe_array(root, "spikes/segment_slices")[:]
    return build_sorting(
        np.repeat(np.arange(len(bounds)), bounds[:, 1] - bounds[:, 0]),
        safe_array(root, "spikes/sample_index")[:],
        safe_array(root, "spikes/unit_index")[:],
        unit_ids=safe_array(root, "unit_ids")[:],
        sampling_frequency=root.attrs["sampling_frequency"],
        num_segments=root.attrs["num_segments"],
    )
