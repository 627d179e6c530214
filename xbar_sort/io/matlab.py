"""The numeric variables of a MATLAB file, of version 7.3 (HDF5) or older."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat


@contextmanager
def matlab_variables(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a MATLAB file's numeric arrays by name. A struct's fields are named ``struct.field``.

    In a file of version 7.3, the arrays are HDF5 datasets that are not yet read and have their axes reversed.
    """
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield dict(_numeric(file, ""))
    else:
        yield dict(_numeric(loadmat(path, simplify_cells=True), ""))


def _numeric(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in group.items():
        if name.startswith(("__", "#")):
            continue
        if isinstance(value, dict | h5py.Group):
            yield from _numeric(value, f"{prefix}{name}.")
        elif isinstance(value, h5py.Dataset):
            is_text = value.attrs.get("MATLAB_class") in (b"char", "char")
            if value.dtype.kind in "iuf" and not is_text and not value.attrs.get("MATLAB_empty"):
                yield prefix + name, value
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "biuf":
            yield prefix + name, np.asarray(value)
