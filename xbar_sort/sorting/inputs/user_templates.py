"""Fitting the user's templates, sorting or previous sorter's output to the recording."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, Templates

from xbar_sort.errors import InputError
from xbar_sort.io.limits import check_num_units, check_template_size
from xbar_sort.io.sortings.formats import read_templates
from xbar_sort.io.sortings.sorter_output import PreprocessedTemplates, SorterOutput
from xbar_sort.io.sortings.spike_times import SpikeTimes
from xbar_sort.sorting.inputs.channel_map import match_channels
from xbar_sort.sorting.inputs.checks import channel_order, checked_labels, checked_waveforms, same_rate
from xbar_sort.sorting.inputs.input_templates import InputTemplates
from xbar_sort.sorting.inputs.placing import place_spikes
from xbar_sort.sorting.inputs.provenance import sorting_fits_recording, spikes_within
from xbar_sort.sorting.inputs.settings import check_recording
from xbar_sort.spikes.trains import Spikes

TemplatesLike: TypeAlias = Templates | BaseSorting | SorterOutput | SpikeTimes | str | os.PathLike[str] | None


@dataclass(frozen=True)
class UserTemplates:
    """The user's units on the recording's channels: from ``shapes``, else from ``spikes``, else to be learnt.

    Attributes
    ----------
    recording
        The channels that are sorted.
    shapes
        Waveforms on those channels, at their rate.
    spikes
        The user's own spikes of this recording, with frames counted through its segments.
    """

    recording: BaseRecording
    unit_ids: np.ndarray | None = None
    shapes: InputTemplates | None = None
    spikes: Spikes | None = None
    notes: tuple[str, ...] = ()

    @property
    def labels(self) -> Spikes | None:
        """The spikes that the templates are to be made from."""
        return self.spikes if self.shapes is None else None


def load_templates(
    templates: TemplatesLike, recording: BaseRecording | None = None
) -> Templates | BaseSorting | SorterOutput | None:
    """Open templates or a sorting if it is a path. Times from an NWB file or a table need their ``recording``."""
    if isinstance(templates, str | os.PathLike):
        templates = read_templates(os.fspath(templates))
    if isinstance(templates, SpikeTimes):
        if recording is None:
            raise InputError(f"{templates.name} holds spike times and no waveforms; give their recording too")
        check_recording(recording)
        templates = place_spikes(templates, recording)
    if not isinstance(templates, Templates | BaseSorting | SorterOutput | None):
        raise InputError(
            f"templates must be Templates, a sorting, the path of either, or None, not a {type(templates).__name__}"
        )
    if templates is not None:
        check_num_units(len(templates.unit_ids))
    return templates


def fit_to_recording(templates: TemplatesLike, recording: BaseRecording) -> UserTemplates:
    """Match the channels and the sampling rate, and choose between the spikes and the waveforms if there are both."""
    templates = load_templates(templates, recording)
    if templates is None:
        return UserTemplates(recording)
    if isinstance(templates, SorterOutput):
        return _from_earlier(templates, recording)
    if isinstance(templates, Templates):
        return _from_shapes(
            input_templates(templates), recording, channel_order(templates.channel_ids, recording, "templates")
        )
    labels, notes = checked_labels(templates, recording), []
    if sorting_fits_recording(labels, recording).is_chance:
        notes.append(
            "the traces show no waveform at the sorting's spike times, so the templates are noise; give a sorting "
            "of this recording, or carry another's units over as Templates or a result"
        )
    return UserTemplates(recording, templates.unit_ids, spikes=labels, notes=tuple(notes))


def input_templates(templates: Templates, has_scale: bool = True) -> InputTemplates:
    check_template_size(templates.num_samples, templates.num_channels, templates.sampling_frequency)
    return InputTemplates(
        ids=templates.unit_ids,
        waveforms=checked_waveforms(templates),
        rate=templates.sampling_frequency,
        nbefore=templates.nbefore,
        in_microvolts=bool(templates.is_in_uV),
        passed_stages=templates.stages if isinstance(templates, PreprocessedTemplates) else (),
        has_scale=has_scale,
    )


def _from_shapes(shapes: InputTemplates, recording: BaseRecording, columns: np.ndarray) -> UserTemplates:
    shapes, notes = shapes.on_channels(columns), []
    if not same_rate(shapes.rate, recording):
        notes.append(f"the templates were resampled from {shapes.rate:g} Hz to {recording.sampling_frequency:g} Hz")
        shapes = shapes.resampled(recording.sampling_frequency)
    return UserTemplates(recording, shapes.ids, shapes, notes=tuple(notes))


def _from_earlier(earlier: SorterOutput, recording: BaseRecording) -> UserTemplates:
    """Prefer the spikes if they are of this recording, as averaging them gives truer templates than a sorter stores."""
    spikes, stored = spikes_within(earlier.sorting, recording), earlier.templates
    is_own = same_rate(earlier.sorting.sampling_frequency, recording) and sorting_fits_recording(spikes, recording).fits
    if stored is None or earlier.use == "spikes" or (earlier.use == "auto" and is_own):
        if not is_own:
            fix = "give its own recording" if stored is None else "use its waveforms"
            lack = ", and it stores no waveforms" if stored is None else ""
            raise InputError(f"the spikes of {earlier.name} do not show in this recording{lack}; {fix}")
        notes: list[str] = []
        if stored is not None:
            # Spikes fit any channels, so the earlier sort's are kept only if they can be told.
            with suppress(InputError):
                recording, _, notes = match_channels(earlier, recording)
        return UserTemplates(recording, earlier.unit_ids, spikes=spikes, notes=tuple(notes))
    # Microvolts and stored units compare only with their like.
    has_scale = earlier.has_scale and bool(stored.is_in_uV) == (recording.get_channel_gains() is not None)
    shapes = input_templates(stored, has_scale)
    recording, columns, notes = match_channels(earlier, recording)
    given = _from_shapes(shapes, recording, columns)
    return replace(given, spikes=spikes if is_own else None, notes=(*earlier.caveats, *notes, *given.notes))
