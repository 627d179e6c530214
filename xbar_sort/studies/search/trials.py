"""Scoring and costing many chips on one stretch of a recording, with the work that they share done once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from spikeinterface.core import BaseSorting, Templates

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import load_chip
from xbar_sort.cost.sheet import Cost
from xbar_sort.errors import InputError, listed
from xbar_sort.io.sortings.sorter_output import SorterOutput
from xbar_sort.io.sortings.spike_vectors import build_sorting
from xbar_sort.sorting.api.assembly import make_result
from xbar_sort.sorting.api.result import SortResult
from xbar_sort.sorting.inputs.checks import checked_labels
from xbar_sort.sorting.inputs.settings import MIN_CALIBRATION_S
from xbar_sort.sorting.inputs.user_templates import TemplatesLike, load_templates
from xbar_sort.sorting.pipeline.arguments import Request
from xbar_sort.sorting.pipeline.run import run_chips
from xbar_sort.sorting.pipeline.setup import Prepared, Survey, prepare_surveyed, survey
from xbar_sort.sorting.preprocessing.calibration import DEFAULT_CALIBRATION_S
from xbar_sort.sorting.preprocessing.traces import one_segment
from xbar_sort.spikes.scoring import score_units


@dataclass(frozen=True)
class Outcome:
    """One chip's mean F1 over units, in percent, and its modelled cost."""

    f1: float
    cost: Cost


class Trials:
    """Calibrates on the start of the first segment, and scores the ``score_s`` that follow.

    The spikes that are scored against are those of ``truth``, or else those of the ideal chip. Without
    templates, the same spikes in the calibration part name the units.

    Attributes
    ----------
    frames
        The first scored frame, and the one after the last.
    ideal_f1
        That of the ideal chip, which is 100 if there is no truth.
    """

    def __init__(self, request: Request, truth: TemplatesLike, score_s: float) -> None:
        recording, rate = request.recording, request.recording.sampling_frequency
        length = recording.get_num_samples(0)
        calibration_s = request.settings.calibration_s or min(DEFAULT_CALIBRATION_S, length / 2 / rate)
        start = round(calibration_s * rate)
        self.frames = start, min(length, start + round(score_s * rate))
        if min(start, self.frames[1] - start) < round(MIN_CALIBRATION_S * rate):
            raise InputError(
                f"calibrating on {calibration_s:.3g} s of a first segment of {length / rate:.3g} s leaves too little "
                "to score; lower calibration_s, or give a longer recording"
            )
        templates, reference = load_templates(request.templates), None
        if truth is not None:
            known = _checked_truth(truth, request, templates)
            reference = _between(known, *self.frames)
            if not reference.count_total_num_spikes():
                raise InputError(
                    f"the truth has no spike from {start / rate:.3g} to {self.frames[1] / rate:.3g} s, where chips "
                    "are scored; lower calibration_s, or give a partial sorting as the templates instead"
                )
            if templates is None:
                templates = _between(known, 0, start)
        settings = request.settings.model_copy(update={"calibration_s": calibration_s})
        self._request = replace(request, templates=templates, settings=settings)
        self._surveys: dict[float, Survey] = {}

        ideal = load_chip("ideal")
        found = self._survey(ideal)
        prepared, self.notes = self._prepare(found, ideal), found.notes
        spikes = self._run(prepared, [0], *self.frames)[0].sorting
        if reference is None and not spikes.count_total_num_spikes():
            raise InputError("the ideal chip finds no spike to agree with; check the templates, or raise score_s")
        self._reference = spikes if reference is None else reference
        self.ideal_f1 = self._f1(spikes)
        if templates is None:
            # Every chip then looks for the units that the ideal one learnt.
            self._request = replace(self._request, templates=self._run(prepared, [0], 0, start)[0].sorting)

    @property
    def num_units(self) -> int:
        return int(self._reference.get_num_units())

    def attempt(self, chip: Chip) -> Outcome:
        """A quick trial: the units and the noise are surveyed once for each length of filter."""
        window_ms, base = chip.mapping.window_ms, self._request.chip
        if window_ms not in self._surveys:
            found = self._survey(load_chip(base, {"mapping.window_ms": window_ms}))
            # The traces are the same in every survey, and only fine-tuning needs the residual.
            calibration = next(iter(self._surveys.values()), found).calibration
            library = found.library and replace(found.library, residual=found.noise_sample)
            self._surveys[window_ms] = replace(found, calibration=calibration, library=library)
        return self._outcomes(self._surveys[window_ms], chip, [self._request.settings.seed])[0]

    def check(self, chip: Chip, seeds: Sequence[int]) -> list[Outcome]:
        """Prepare the chip afresh, as ``sort`` does, and run the instances that ``seeds`` name."""
        return self._outcomes(self._survey(chip), chip, seeds)

    def _survey(self, chip: Chip) -> Survey:
        request = self._request
        return survey(request.recording, request.templates, chip, request.settings, request.device)

    def _prepare(self, found: Survey, chip: Chip) -> Prepared:
        if not found.present.any():
            raise InputError("there is no unit with a waveform to look for; give other templates")
        return prepare_surveyed(found, chip, self._request.settings, self._request.device)

    def _run(self, prepared: Prepared, seeds: Sequence[int], start: int, stop: int) -> list[SortResult]:
        request = self._request
        prepared = replace(prepared, recording=one_segment(prepared.recording, 0).frame_slice(start, stop))
        ledgers = run_chips(prepared, request.settings, seeds, request.device, lambda _: None)
        return [make_result(request, prepared, *pair) for pair in zip(seeds, ledgers, strict=True)]

    def _outcomes(self, found: Survey, chip: Chip, seeds: Sequence[int]) -> list[Outcome]:
        results = self._run(self._prepare(found, chip), seeds, *self.frames)
        return [Outcome(self._f1(result.sorting), result.cost) for result in results if result.cost]

    def _f1(self, spikes: BaseSorting) -> float:
        return float(score_units(self._reference, spikes)["f1"].mean())


def _checked_truth(
    truth: TemplatesLike, request: Request, templates: Templates | BaseSorting | SorterOutput | None
) -> BaseSorting:
    truth = load_templates(truth)
    spikes = truth.sorting if isinstance(truth, SorterOutput) else truth
    if not isinstance(spikes, BaseSorting):
        raise InputError("the truth holds waveforms and no spike times; give a sorting of the recording")
    checked_labels(spikes, request.recording)
    if templates is not None:
        missing = np.setdiff1d(spikes.unit_ids.astype(str), np.asarray(templates.unit_ids).astype(str))
        if len(missing):
            raise InputError(
                f"the templates lack the truth's unit {listed(missing)}; give both the same ids, or leave the "
                "templates out to make them from the start of the truth"
            )
    return spikes


def _between(
    sorting: BaseSorting,
    start: int,
    stop: int,
) -> BaseSorting:
    """The first segment's spikes between two frames, counted from ``start``."""
    spikes = sorting.to_spike_vector()
    frames = spikes["sample_index"]
    spikes = spikes[(spikes["segment_index"] == 0) & (frames >= start) & (frames < stop)]
    return build_sorting(
        spikes["segment_index"],
        spikes["sample_index"] - start,
        spikes["unit_index"],
        unit_ids=sorting.unit_ids,
        sampling_frequency=sorting.sampling_frequency,
        num_segments=1,
    )
