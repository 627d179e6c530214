"""One call of ``run_sorter``, checked before its work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, NumpySorting
from spikeinterface.core.base import minimum_spike_dtype

from xbar_sort.chip.cards import ChipLike, load_chip
from xbar_sort.plugin.groups import units_of_group
from xbar_sort.sorting.api.arguments import checked_arguments
from xbar_sort.sorting.api.result import SortResult
from xbar_sort.sorting.api.sorter import sort
from xbar_sort.sorting.diagnostics.agreement import SortingLike
from xbar_sort.sorting.inputs.settings import Settings, check_recording
from xbar_sort.sorting.inputs.user_templates import TemplatesLike, load_templates


@dataclass(frozen=True)
class SorterJob:
    """The checked arguments of one ``run_sorter`` call.

    If every given unit belongs to another channel group, ``no_units`` is an empty array of the ids' dtype.
    """

    recording: BaseRecording
    settings: Settings
    arguments: dict[str, Any]
    no_units: np.ndarray | None

    @classmethod
    def checked(
        cls, recording: BaseRecording, templates: TemplatesLike, compare_with: SortingLike, **options: Any
    ) -> "SorterJob":
        given = load_templates(templates, recording)
        own = None if given is None else units_of_group(given, recording)
        no_units = given.unit_ids[:0] if given is not None and own is None else None
        options = with_overrides(**options)
        settings = checked_arguments(own, **options)[1]
        check_recording(recording)
        return cls(recording, settings, {"templates": own, "compare_with": compare_with, **options}, no_units)

    def run(self, progress: bool) -> SortResult:
        recording, settings = self.recording, self.settings.model_dump()
        if self.no_units is None:
            return sort(recording, progress=progress, **self.arguments)
        spikes = np.zeros(0, minimum_spike_dtype)
        return SortResult(
            sorting=NumpySorting(spikes, recording.sampling_frequency, self.no_units, recording.get_num_segments()),
            chip=self.settings.chip,
            rule=settings.pop("rule"),
            seed=settings.pop("seed"),
            settings=settings,
            diagnostics={"num_cores": 0},
            warnings=("none of the given units has its peak in this group of channels, so no chip was programmed",),
            templates=None,
        )


def with_overrides(
    chip: ChipLike | None = None, overrides: Mapping[str, Any] | None = None, **options: Any
) -> dict[str, Any]:
    """Turn the plugin's parameters into the arguments of `sort`, by applying ``overrides`` to the chip."""
    return {"chip": chip if overrides is None else load_chip("default" if chip is None else chip, overrides), **options}
