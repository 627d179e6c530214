"""Running a spike detector on a recording, and scoring its events."""

from dataclasses import replace

import numpy as np
import pandas as pd

from xbar_sort.chip.circuits import Circuits
from xbar_sort.sensors.activity import map_activity
from xbar_sort.sensors.baseline import baseline_events
from xbar_sort.sensors.detectors import bin_edges, check_schedule, detect
from xbar_sort.sensors.jobs import SensorJob
from xbar_sort.sensors.results import SenseResult
from xbar_sort.sensors.scoring import in_bins, score_bins, spike_f1, true_events
from xbar_sort.sensors.signals import Signal
from xbar_sort.sensors.volatility import characterise
from xbar_sort.switching.cells import nominal_cell
from xbar_sort.switching.descriptions import ArrayCard, DetectorCard, load_sensor
from xbar_sort.switching.power import paper_power_w

GAIN_SCALES = (0.5, 0.7, 0.85, 1.0, 1.15, 1.3, 1.5)
_ROC_BATCHES = 300
_ROC_CELLS = 16


def run_detector(job: SensorJob) -> SenseResult:
    card, options = job.card, job.options
    check_schedule(card.reads, job.recording.get_total_samples(), options.devices * job.recording.get_num_channels())
    signal = Signal.of(job.recording, job.num_calibration, options.band_pass)
    detection = detect(signal, card, options.devices, options.seed)
    if job.truth is None:
        name, reference = "software baseline", baseline_events(signal, load_sensor("baseline"))
    else:
        name, reference = "ground truth", true_events(signal, job.truth.spikes)
    edges, flagged, live = detection.edges, detection.flagged, signal.levels > 0
    counts, centres = in_bins(reference, edges), (edges[:-1] + edges[1:]) // 2
    found = [[centres[channel] for channel in device] for device in flagged]
    scores = pd.DataFrame([score_bins(device[live], counts[live]) for device in flagged])
    scores["f1_percent"] = [spike_f1(events, reference, signal.rate) for events in found]
    scores["events"] = flagged.sum(axis=(1, 2))
    scores["power_w"] = detection.energy_j.sum(axis=1) / signal.duration_s
    scores["paper_power_w"] = paper_power_w(card) * len(live)
    scores["output_bits_per_s"] = detection.num_reads * len(live) * card.drive.read_bits / signal.duration_s
    scores["compression"] = signal.num_samples / detection.num_reads
    devices, channels, bins = np.nonzero(flagged)
    events = job.event_table(
        devices,
        edges[bins],
        num_samples=np.diff(edges)[bins],
        channel_id=signal.recording.channel_ids[channels],
        change=detection.change[devices, channels, bins],
    )
    result = SenseResult(
        kind=job.kind,
        card=card,
        seed=options.seed,
        signal=signal,
        scores=scores,
        reference=name,
        events=events,
        warnings=detection.warnings,
        channel_events=found[0],
        reference_events=reference,
        detection=detection,
    )
    if isinstance(card, ArrayCard):
        activity = map_activity(signal.recording, card, detection)
        return replace(result, activity=activity, scores=scores.assign(regions=activity.regions.max(axis=1) + 1))
    if card.cell.relaxation_s is not None:
        cell = nominal_cell(card.cell, min(card.drive.pulse_s, 1 / signal.rate), options.seed)
        result = replace(result, characterisation=characterise(cell))
    return replace(result, roc=roc_against_gain(signal, card, reference, options.seed))


def roc_against_gain(signal: Signal, card: DetectorCard, reference: list[np.ndarray], seed: int) -> pd.DataFrame:
    """Measure true and false positive rates by bin at each of ``GAIN_SCALES``, on the start of the signal."""
    part, live = signal.start(_ROC_BATCHES * card.reads.batch_samples), signal.levels > 0
    rows = []
    for scale in GAIN_SCALES:
        drive = card.drive.model_copy(update={"gain_scale": scale * card.drive.gain_scale})
        detection = detect(part, card.model_copy(update={"drive": drive}), -(-_ROC_CELLS // len(live)), seed)
        flagged = detection.flagged[:, live]
        counts = np.broadcast_to(in_bins(reference, detection.edges)[live], flagged.shape)
        rows.append({"relative_gain": scale, **score_bins(flagged, counts)})
    return pd.DataFrame(rows)


def run_baseline(job: SensorJob) -> SenseResult:
    """Run the software detector. It is scored in the volatile detector's bins, and must be sent every sample."""
    signal = Signal.of(job.recording, job.num_calibration, job.options.band_pass)
    found, live = baseline_events(signal, job.card), signal.levels > 0
    scores: dict[str, float] = {}
    reference = None if job.truth is None else true_events(signal, job.truth.spikes)
    if reference is not None:
        edges = bin_edges(load_sensor("volatile").reads, signal.num_samples)
        scores = score_bins(in_bins(found, edges)[live] > 0, in_bins(reference, edges)[live])
        scores["f1_percent"] = spike_f1(found, reference, signal.rate)
    frames, ids = np.concatenate(found), np.repeat(signal.recording.channel_ids, [len(part) for part in found])
    scores |= {"events": len(frames), "output_bits_per_s": signal.rate * len(live) * Circuits().sample_bits}
    return SenseResult(
        kind=job.kind,
        card=job.card,
        seed=job.options.seed,
        signal=signal,
        scores=pd.DataFrame([scores]),
        reference=None if reference is None else "ground truth",
        events=job.event_table(np.zeros_like(frames), frames, channel_id=ids),
        channel_events=found,
        reference_events=reference,
    )
