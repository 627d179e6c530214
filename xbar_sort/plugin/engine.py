"""The engine that ``find_spikes_from_templates(..., method="xbar")`` runs."""

import warnings
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, Templates
from spikeinterface.sortingcomponents.matching.base import BaseTemplateMatching

from xbar_sort.errors import XbarWarning


class XbarMatching(BaseTemplateMatching):
    """The template-matching method "xbar" of SpikeInterface's ``find_spikes_from_templates``.

    One chip is programmed and calibrated in the calling process. Every job then runs that same chip on its chunks.

    Parameters
    ----------
    recording : BaseRecording
        The recording to sort, whose start is the calibration data.
    templates : Templates
        The units to look for.
    return_output : bool
        Whether the node returns its spikes, as for any of SpikeInterface's matching methods.
    **options : dict
        ``chip``, ``rule``, ``seed``, ``calibration_s``, ``band_pass``, ``common_reference``, ``fine_tune`` and
        ``device`` as for `xbar_sort.sort`, except that the device is the CPU by default; and ``overrides``, changes to
        the chip by dotted key.
    """

    name = "xbar"
    need_noise_levels = False
    params_doc = """
    chip, rule, seed, calibration_s, band_pass, common_reference, fine_tune, device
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
        """Return the number of samples that a chunk needs on each side."""
        return self._sorter.margin if self._sorter else 0

    def compute_matching(self, traces: np.ndarray, start_frame: int, end_frame: int, segment_index: int) -> np.ndarray:
        """Return the spikes of one chunk, timed from the start of ``traces``.

        Parameters
        ----------
        traces : ndarray
            The chunk's stored values (samples, channels), with the margin on each side.
        start_frame, end_frame : int
            The chunk's first sample in its segment and the one after its last, without the margins.
        segment_index : int
            The segment that the chunk belongs to.
        """
        if self._sorter is None:
            return np.zeros(0, self.get_dtype())
        found = self._sorter.sort(traces, int(start_frame), int(end_frame), segment_index)
        spikes = np.zeros(len(found), self.get_dtype())
        spikes["sample_index"] = found.frames - start_frame + self.get_margin()
        spikes["cluster_index"], spikes["amplitude"] = found.units, found.amplitudes
        spikes["channel_index"] = self._sorter.peak_channels[found.units]
        return spikes

    def get_extra_outputs(self) -> dict[str, Any]:
        """Return the `SortResult`, with its cost, under the key "result".

        The jobs cannot send their activity counts back, so this takes one more pass over the recording.
        """
        return {"result": self._sorter.result() if self._sorter else None}
