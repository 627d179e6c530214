"""Turning what a chip did into the result that the user gets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting, NumpySorting
from spikeinterface.core.base import minimum_spike_dtype

from xbar_sort.cost.sheet import Cost
from xbar_sort.errors import listed
from xbar_sort.sorting.api.result import SortResult
from xbar_sort.sorting.pipeline.arguments import Request
from xbar_sort.sorting.pipeline.compiled_sorter import named_templates
from xbar_sort.sorting.pipeline.record import RunRecord
from xbar_sort.sorting.pipeline.setup import Prepared
from xbar_sort.spikes.trains import Spikes

_CLIPPING_WARNING = 1e-3


def make_result(request: Request, prepared: Prepared, seed: int, record: RunRecord) -> SortResult:
    program, calibration, recording = prepared.program, prepared.calibration, prepared.recording
    cost, num_frames = record.cost(), recording.get_total_samples()
    awake = record.awake_frames / num_frames
    diagnostics = {
        "calibration_s": calibration.num_continuous / calibration.rate,
        "band_passed": program.band_passed,
        "num_cores": 0 if cost is None else cost.num_cores,
        "num_background_units": program.num_background_units,
        **record.counts,
        "input_clipped_fraction": record.clipping.input_fraction,
        # Clipping is counted at every frame. Behind a gate, all of it is laid to the frames that were awake.
        "adc_clipped_fraction": min(1.0, record.clipping.adc_fraction / awake) if awake else 0.0,
        "awake_fraction": awake,
        "blanked_fraction": float(record.blanked.mean() / num_frames),
    }
    return SortResult(
        sorting=_as_sorting(record.spikes(), program.unit_ids, recording.sampling_frequency),
        cost=cost,
        chip=program.chip,
        rule=program.rule,
        seed=seed,
        settings={**request.settings.model_dump(exclude={"rule", "seed"}), "device": str(request.device)},
        diagnostics=diagnostics,
        warnings=(*prepared.notes, *_signal_notes(prepared, record), *_chip_notes(diagnostics, cost)),
        templates=named_templates(program),
    )


def _as_sorting(segments: list[Spikes], unit_ids: np.ndarray, rate: float) -> BaseSorting:
    vectors = []
    for index, spikes in enumerate(segments):
        vector = np.zeros(len(spikes), minimum_spike_dtype)
        vector["sample_index"], vector["unit_index"] = spikes.frames, spikes.units
        vector["segment_index"] = index
        vectors.append(vector)
    return NumpySorting(np.concatenate(vectors), rate, unit_ids, num_segments=len(segments))


def _signal_notes(prepared: Prepared, record: RunRecord) -> Iterator[str]:
    ids, rate = prepared.recording.channel_ids, prepared.calibration.rate
    if record.blanked.any():
        yield (
            f"the chip blanked up to {record.blanked.max() / rate:.3g} s of artefacts or saturation, and finds no "
            f"spike there: channel {listed(ids[record.blanked > 0])}"
        )
    if record.flat.any():
        yield f"the signal is flat for up to {record.flat.max() / rate:.3g} s: channel {listed(ids[record.flat > 0])}"


def _chip_notes(diagnostics: dict[str, Any], cost: Cost | None) -> Iterator[str]:
    inputs, adc = diagnostics["input_clipped_fraction"], diagnostics["adc_clipped_fraction"]
    if inputs > _CLIPPING_WARNING:
        yield (
            f"{inputs:.2%} of the samples were clipped at the chip's input; look for artefacts, or raise "
            "inputs.headroom"
        )
    if adc * diagnostics["awake_fraction"] > _CLIPPING_WARNING:
        yield f"{adc:.2%} of the ADC conversions were clipped; raise adc.headroom or adc.full_scale"
    if cost is not None and not cost.keeps_up:
        yield (
            f"this chip could follow only {cost.max_rate_hz:.0f} Hz, not {cost.rate_hz:.0f} Hz, and would miss "
            f"samples that were sorted here; it is limited by {cost.limit}"
        )
