"""The engine that ``find_spikes_from_templates(..., method="xbar")`` runs."""

import warnings
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, Templates
from spikeinterface.sortingcomponents.matching.base import BaseTemplateMatching

from xbar_sort.errors import XbarWarning


class XbarMatching(BaseTemplateMatching):
    """A chip is calibrated once, in the calling process. Every job then runs that same chip on its chunks."""

    name = "xbar"
    need_noise_levels = False
    params_doc = """
    chip, rule, seed, calibration_s, band_pass, fine_tune, device
        As for xbar_sort.sort, but the device is the CPU unless it is given.
    overrides : dict | None, default: None
        Changes to the chip, by dotted key.
    """

    def __init__(
        self, recording: BaseRecording, templates: Templates, return_output: bool = True, **options: Any
    ) -> None:
        from xbar_sort.plugin.chunks import ChunkSorter

        super().__init__(recording, templates, return_output)
        # SpikeInterface's sorters give this to every engine. The chip measures the noise itself.
        options.pop("noise_levels", None)
        self._sorter = ChunkSorter(recording, templates, **options) if templates.num_units else None
        for note in self._sorter.notes if self._sorter else ():
            warnings.warn(note, XbarWarning, stacklevel=3)

    def get_margin(self) -> int:
        return self._sorter.margin if self._sorter else 0

    def compute_matching(self, traces: np.ndarray, start_frame: int, end_frame: int, segment_index: int) -> np.ndarray:
        if self._sorter is None:
            return np.zeros(0, self.get_dtype())
        found = self._sorter.sort(traces, int(start_frame), int(end_frame), segment_index)
        spikes = np.zeros(len(found), self.get_dtype())
        spikes["sample_index"] = found.frames - start_frame + self.get_margin()
        spikes["cluster_index"], spikes["amplitude"] = found.units, found.amplitudes
        spikes["channel_index"] = self._sorter.peak_channels[found.units]
        return spikes

    def get_extra_outputs(self) -> dict[str, Any]:
        """Counts cannot come back from the jobs, so the cost takes one more pass over the recording."""
        return {"result": self._sorter.result() if self._sorter else None}
