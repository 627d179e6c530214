"""Importing this adds the sorter "xbar_sort" and the matching method "xbar" to SpikeInterface.

SpikeInterface has no entry points, so its registries are changed here, in each process that imports this. The
emulator is not loaded until a sort starts.
"""

from typing import Any

from spikeinterface.core import BaseRecording
from spikeinterface.sorters import launcher, runsorter, sorterlist
from spikeinterface.sortingcomponents.matching.method_list import matching_methods

from xbar_sort.plugin.engine import XbarMatching
from xbar_sort.plugin.sorter import XbarSorter
from xbar_sort.plugin.split import SPLIT_ANNOTATION

__all__ = ["XbarMatching", "XbarSorter"]


def _run_sorter(*args: Any, **kwargs: Any) -> Any:
    """Stand in for ``run_sorter`` in the launcher's workers. Unpickling it registers the sorter there too."""
    return runsorter.run_sorter(*args, **kwargs)


if XbarSorter.sorter_name not in sorterlist.sorter_dict:
    sorterlist.sorter_dict[XbarSorter.sorter_name] = XbarSorter
    sorterlist.sorter_full_list.append(XbarSorter)
    # Only the main annotations travel with a recording to a worker.
    BaseRecording._main_annotations.append(SPLIT_ANNOTATION)  # noqa: SLF001
matching_methods[XbarMatching.name] = XbarMatching
launcher.run_sorter = _run_sorter
