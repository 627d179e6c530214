"""The paths that classes had in earlier releases.

A pickled model, and SpikeInterface's JSON description of a recording, name each class by its module. Importing one
of the old modules gives a stand-in that looks its names up in the new one.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MODULES = {
    "xbar_sort.circuits": "xbar_sort.chip.circuits",
    "xbar_sort.emulator.cores": "xbar_sort.nn.cores",
    "xbar_sort.emulator.layers": "xbar_sort.nn.layers",
    "xbar_sort.io.earlier": "xbar_sort.io.sortings.sorter_output",
    "xbar_sort.io.hdf5": "xbar_sort.io.recordings.hdf5",
    "xbar_sort.io.mearec": "xbar_sort.io.recordings.mearec",
    "xbar_sort.io.zarr_stores": "xbar_sort.io.recordings.zarr_stores",
    "xbar_sort.mapping": "xbar_sort.chip.mapping",
}


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = import_module(_MODULES[module.__name__]).__getattribute__


def find_moved_modules() -> None:
    """Let the old modules be imported. They are not files, so that the import order holds without exceptions."""
    sys.meta_path.append(_MovedModules())
