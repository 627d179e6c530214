"""Running a single-cell or texel sorter on a recording: its training labels, its spikes and their scores."""

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting

from xbar_sort.chip.circuits import Circuits
from xbar_sort.errors import InputError, listed
from xbar_sort.io.sortings.spike_vectors import build_sorting
from xbar_sort.sensors.jobs import Labelled, SensorJob
from xbar_sort.sensors.results import SenseResult
from xbar_sort.sensors.scoring import confusion, percent
from xbar_sort.sensors.signals import Signal
from xbar_sort.sensors.single_cell import sort_with_cells
from xbar_sort.sensors.texel_sorter import sort_with_texels
from xbar_sort.sensors.triggers import MIN_EXAMPLES, Lesson
from xbar_sort.sorting.api.sorter import sort
from xbar_sort.sorting.inputs.user_templates import TemplatesLike, fit_to_recording, load_templates
from xbar_sort.spikes.scoring import score_paired
from xbar_sort.spikes.trains import Spikes, without_repeats
from xbar_sort.switching.descriptions import TexelCard

_REFRACTORY_MS = 0.5


def run_sorter(job: SensorJob, templates: TemplatesLike) -> SenseResult:
    """Train on the labelled spikes of the calibration data, sort everything, and score what follows that data."""
    card, options, total = job.card, job.options, job.recording.get_total_samples()
    labels, notes, start = _labels(job, templates)
    signal, num_units = Signal.of(job.recording, start, options.band_pass), len(labels.unit_ids)
    lesson = Lesson.of(signal, labels.spikes, num_units, card.trigger)
    cells = texels = None
    if isinstance(card, TexelCard):
        texels = sort_with_texels(signal, card, lesson, options.devices, options.seed)
        raw, energy = texels.spikes, np.full(options.devices, texels.charge_c * card.texel.charge_supply_v)
    else:
        cells = sort_with_cells(signal, card, lesson, options.devices, options.seed)
        raw, energy, notes = cells.spikes, cells.energy_j, notes + cells.warnings
    refractory = signal.calibration.samples(_REFRACTORY_MS)
    found = [without_repeats(part[(part.frames >= 0) & (part.frames < total)], refractory) for part in raw]
    if len(lost := labels.unit_ids[Spikes.join(found).counts(num_units) == 0]):
        notes.append(
            f"never reported, having under {MIN_EXAMPLES} triggers in the calibration part or no response of its "
            f"own: unit {listed(lost)}; for small units, lower trigger.threshold_sigmas"
        )

    reference, name = (labels, "given sorting") if job.truth is None else (job.truth, "ground truth")
    scored, matrices = reference.spikes[reference.spikes.frames >= start], []
    if len(scored):
        # A given sorting may stop before the recording does.
        stop = total if job.truth is not None else scored.frames[-1] + refractory
        by_id = templates is not None and set(map(str, reference.unit_ids)) & set(map(str, labels.unit_ids))
        for part in found:
            ours = Labelled(part[(part.frames >= start) & (part.frames < stop)], labels.unit_ids)
            matrices.append(_confusion(Labelled(scored, reference.unit_ids), ours, bool(by_id), signal.rate))
    elif job.truth is not None:
        notes.append("the truth has no spike after the calibration part, so nothing was scored; lower calibration_s")
    scores = pd.DataFrame([_accuracy(matrix) for matrix in matrices], index=range(options.devices))
    scores["events"] = [len(part) for part in found]
    scores["power_w"] = energy / signal.duration_s
    if cells is None:
        bits = scores["events"] * ((num_units - 1).bit_length() + Circuits().time_bits)
    else:
        # The classifier is off the chip, and is sent both reads of every trigger.
        address = (len(signal.levels) - 1).bit_length() + Circuits().time_bits
        bits = len(cells.frames) * (2 * card.drive.read_bits + address)
    scores["output_bits_per_s"] = bits / signal.duration_s
    if texels is not None:
        scores["texels"], scores["charge_c"] = sum(bank.templates_v.size for bank in texels.banks), texels.charge_c

    spikes = Spikes.join(found)
    devices = np.repeat(np.arange(options.devices), scores["events"])
    events = job.event_table(devices, spikes.frames, unit_index=spikes.units, unit_id=labels.unit_ids[spikes.units])
    first = events[events["device"] == 0]
    return SenseResult(
        kind=job.kind,
        card=card,
        seed=options.seed,
        signal=signal,
        scores=scores,
        reference=name if matrices else None,
        events=events,
        warnings=notes,
        sorting=build_sorting(
            *(first[column].to_numpy() for column in ("segment_index", "sample_index", "unit_index")),
            unit_ids=labels.unit_ids,
            sampling_frequency=signal.rate,
            num_segments=job.whole.get_num_segments(),
        ),
        confusion=matrices[0] if matrices else None,
        cell_sorting=cells,
        texel_sorting=texels,
    )


def _labels(job: SensorJob, templates: TemplatesLike) -> tuple[Labelled, list[str], int]:
    """Return the labelled spikes to train on, any warnings about them, and the end of the calibration data.

    Without given spikes, the ideal crossbar labels the calibration part.
    """
    templates, stop = load_templates(templates, job.whole), job.num_calibration
    given = fit_to_recording(templates, job.whole)
    if given.labels is not None and given.unit_ids is not None:
        spikes = given.labels[given.labels.frames < job.recording.get_total_samples()]
        labels, notes = Labelled(spikes, given.unit_ids), list(given.notes)
        if len(spikes):
            # Unlabelled spikes after the last label would be learnt as noise.
            stop = min(stop, int(spikes.frames[-1]) + round(0.003 * job.recording.sampling_frequency))
    else:
        part = job.recording.frame_slice(0, stop)
        sorting = sort(part, templates, "ideal", seed=job.options.seed, band_pass=job.options.band_pass).sorting
        vector = sorting.to_spike_vector()
        labels, notes = Labelled(Spikes.of(vector["sample_index"], vector["unit_index"]), sorting.unit_ids), []
    if np.count_nonzero(labels.spikes.frames < stop) < MIN_EXAMPLES:
        raise InputError(
            f"the calibration part has under {MIN_EXAMPLES} labelled spikes to learn from; raise calibration_s, "
            "or give a sorting of the recording's start as the templates"
        )
    return labels, notes, stop


def _as_sorting(labelled: Labelled, rate: float) -> BaseSorting:
    spikes, ids = labelled.spikes, np.arange(len(labelled.unit_ids))
    return build_sorting(
        0 * spikes.units, spikes.frames, spikes.units, unit_ids=ids, sampling_frequency=rate, num_segments=1
    )


def _confusion(truth: Labelled, found: Labelled, by_id: bool, rate: float) -> pd.DataFrame:
    """Return the confusion matrix. Found units are matched to true ones by id or by spikes, or count as "other"."""
    names = [str(unit_id) for unit_id in truth.unit_ids]
    if by_id:
        columns = np.array([[*names, str(unit_id)].index(str(unit_id)) for unit_id in found.unit_ids])
    else:
        columns = np.full(len(found.unit_ids), len(names))
        for row, partner in enumerate(
            score_paired(_as_sorting(truth, rate), _as_sorting(found, rate)).units["partner"]
        ):
            if partner is not None:
                columns[partner] = row
    counts = confusion(truth.spikes, Spikes.of(found.spikes.frames, columns[found.spikes.units]), len(names) + 1, rate)
    return pd.DataFrame(np.delete(counts, len(names), axis=0), [*names, "no spike"], [*names, "other unit", "missed"])


def _accuracy(matrix: pd.DataFrame) -> dict[str, float]:
    counts = matrix.to_numpy()
    hits, sizes = np.diag(counts)[:-1], counts[:-1].sum(axis=1) + counts[:, :-2].sum(axis=0)
    return {
        "f1_percent": float(np.mean(200 * hits[sizes > 0] / sizes[sizes > 0])),
        "classified_right_percent": percent(hits.sum(), counts[:-1, :-1].sum()),
    }
