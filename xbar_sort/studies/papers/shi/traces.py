"""Score traces in software and in hardware, for a few units on a few channels (Figs. 10 and 11)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import load_chip
from xbar_sort.report.findings import Finding
from xbar_sort.sorting.diagnostics.inspection import busiest_start
from xbar_sort.sorting.rules.winner_take_all import winner_radius
from xbar_sort.spikes.trains import Spikes
from xbar_sort.studies.papers.shi.cases import Case
from xbar_sort.studies.papers.shi.published import SOURCE, TRACED

_SHOWN_MS = 100.0
# The write-verify tolerance, as a share of the on state's median conductance.
_VERIFY_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Traces:
    """A stretch of score traces to plot, with statistics from the whole scored half.

    Attributes
    ----------
    voltages : (channels, frames)
    software, hardware : (units, frames)
        Scores, each in its own thresholds.
    reference, found
        The stretch's reference spikes and the hardware's, at their peaks.
    correlation, verified_correlation
        The lowest over the units between the two traces; the second with program-and-verify.
    same_winner
        The share of the reference's spikes at which the same unit has the highest peak in both.
    """

    case: Case
    unit_ids: np.ndarray
    channel_ids: np.ndarray
    voltages: np.ndarray
    software: np.ndarray
    hardware: np.ndarray
    reference: Spikes
    found: Spikes
    correlation: float
    verified_correlation: float
    same_winner: float


def measure_traces(whole: Case, seed: int) -> Traces:
    """Compute the scores of the largest units, on their strongest channels: as many as the paper's figure has."""
    _, num_units, num_channels = TRACED[whole.name]
    units = np.argsort(-whole.peaks.max(axis=1), kind="stable")[: min(num_units, len(whole.setup.units.indices))]
    shares = whole.peaks[units] / whole.peaks[units].max(axis=1, keepdims=True)
    case = whole.part(units, np.argsort(-shares.max(axis=0), kind="stable")[:num_channels])
    samples, setup, paper = case.scored_traces(), case.setup, load_chip("shi2022")
    verified = load_chip(paper, {"programming.verify_tolerance_siemens": _VERIFY_SHARE * paper.cell.g_on_siemens})

    def scores(chip: Chip) -> tuple[np.ndarray, np.ndarray]:
        matcher = case.matcher(chip, seed)
        return matcher.scorer.scores([samples]), matcher.decider.score_thresholds()[:, None]

    (software, soft_limits), (hardware, hard_limits), (checked, _) = map(scores, (load_chip("ideal"), paper, verified))
    vector, radius = case.reference.to_spike_vector(), winner_radius(setup.calibration.rate)
    peaks = vector["sample_index"] - setup.units.shifts[vector["unit_index"]] - case.half
    true = Spikes.of(peaks, vector["unit_index"])[(peaks >= radius) & (peaks < len(samples) - radius)]
    around = true.frames[:, None] + np.arange(-radius, radius + 1)
    winners = [trace[:, around].max(axis=2).argmax(axis=0) for trace in (software, hardware)]

    length = setup.calibration.samples(_SHOWN_MS)
    start = busiest_start(true, np.arange(len(units)), length, 0, len(samples) - length)
    shown, found = slice(start, start + length), case.matcher(paper, seed).match(samples)
    return Traces(
        case=case,
        unit_ids=setup.units.ids,
        channel_ids=setup.recording.channel_ids,
        voltages=samples[shown].T,
        software=software[:, shown] / soft_limits,
        hardware=hardware[:, shown] / hard_limits,
        reference=true[(true.frames >= start) & (true.frames < shown.stop)].moved(-start),
        found=found[(found.frames >= start) & (found.frames < shown.stop)].moved(-start),
        correlation=_lowest_correlation(software, hardware),
        verified_correlation=_lowest_correlation(software, checked),
        same_winner=float(np.equal(*winners).mean()) if len(true) else np.nan,
    )


def _lowest_correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(min(np.corrcoef(pair)[0, 1] for pair in zip(first, second, strict=True)))


def trace_findings(traces: Traces) -> Iterator[Finding]:
    case, figure = traces.case, TRACED[traces.case.name][0]
    rows = {
        "correlation of hardware and software traces": (
            "a close match",
            traces.correlation,
            f"The paper gives no figure. Ours is the worst unit's on one chip; program-and-verify to "
            f"±{_VERIFY_SHARE:.0%}, which the paper proposes, makes it {traces.verified_correlation:.4f}.",
        ),
        "spikes with the same winner in both": (
            "all shown",
            f"{traces.same_winner:.1%}" if np.isfinite(traces.same_winner) else None,
            "The paper shows one spike of each unit. Ours counts every reference spike of the scored half.",
        ),
    }
    for name, (published, ours, reason) in rows.items():
        quantity = f"{case.name}: {name} ({figure})"
        yield Finding(source=SOURCE, quantity=quantity, published=published, ours=ours, data=case.data, reason=reason)
