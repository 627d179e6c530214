"""The results of the papers on single-memristor sensors, beside ours."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from xbar_sort.errors import XbarWarning
from xbar_sort.report.findings import Finding
from xbar_sort.sensors import published, simulated
from xbar_sort.sensors.results import SenseResult
from xbar_sort.sensors.sensing import sense
from xbar_sort.sensors.volatility import characterise
from xbar_sort.switching.cells import nominal_cell
from xbar_sort.switching.descriptions import load_sensor
from xbar_sort.switching.power import paper_power_w

INTEGRATING = "Gupta et al., integrating sensor"
VOLATILE = "Gupta et al., volatile detector"
SORTERS = "Gupta et al., single-cell sorter and texels"
_CELLS = 32
_LONGEST_S = 30.0
_OTHER_DATA = "The paper's recording is not public, and its reference is a software detector."
_INVERTER_C = 1.25e-15


@dataclass(frozen=True)
class SensorResults:
    """The reproduced results of the sensor papers, with a run of each kind of sensor in ``runs``.

    ``texel_predictions_v`` has the leave-one-out predictions of ``published.TEXEL_OUTPUTS_V``.
    """

    findings: list[Finding]
    runs: dict[str, SenseResult]
    texel_predictions_v: np.ndarray


def reproduce_sensors(
    seed: int = 0, recording: BaseRecording | None = None, truth: BaseSorting | None = None
) -> SensorResults:
    """Run every sensor on simulated stand-ins, and fit the papers' tables.

    Given a recording, the two detectors run on its first 30 s, against ``truth`` or else the software baseline.
    """
    data = "your recording"
    if recording is None:
        (recording, truth), data = simulated.retina_trace(seed), "a simulated trace of 5.2 s at 12.2 kHz"
    devices = -(-_CELLS // recording.get_num_channels())
    detect = partial(sense, recording=recording, truth=truth, devices=devices, seed=seed, duration_s=_LONGEST_S)
    pixels, units = simulated.retina_array(seed), simulated.three_units(seed)
    runs = {
        "integrating": detect("integrating"),
        "array": sense("array", pixels.recording, truth=pixels.truth, seed=seed),
        "volatile": detect("volatile"),
        "single-cell": sense("single-cell", units.recording, templates=units.truth, devices=8, seed=seed),
        "texel": sense("texel", units.recording, "texel-paper", templates=units.truth, devices=8, seed=seed),
    }
    with warnings.catch_warnings():
        # That these cells saturate is the point of the run.
        warnings.simplefilter("ignore", XbarWarning)
        unreset = detect("integrating", overrides={"reads.reset_batches": None})
    data += f", against the {unreset.reference}; mean of {devices * recording.get_num_channels()} cells"
    texel = load_sensor("texel").texel
    predictions = np.array([published.left_out_predictions(texel, outputs) for outputs in published.TEXEL_OUTPUTS_V])
    findings = [
        *_integrating(runs["integrating"], unreset, runs["array"], data),
        *_volatile(runs["volatile"], data),
        *_single_cell(runs["single-cell"]),
        *_texels(runs["texel"], predictions),
    ]
    return SensorResults(findings, runs, predictions)


def _rates(figures: dict[str, float]) -> str:
    return f"{figures['true_positive_percent']:.1f} / {figures['false_positive_percent']:.1f}"


def _integrating(reset: SenseResult, unreset: SenseResult, array: SenseResult, data: str) -> Iterator[Finding]:
    row, cell = partial(Finding, source=INTEGRATING), load_sensor("integrating", "pulse-fit").cell
    for fit in published.PULSE_FITS:
        errors = fit.emulate(cell) - fit.resistance_ohm(np.arange(1, published.NUM_PULSES + 1))
        yield row(
            quantity=f"RMSE of the response to pulses of {fit.volts:+g} V (Supplementary Table 1)",
            published=fit.rmse_ohm,
            ours=round(float(np.sqrt(np.mean(errors**2))), 2),
            unit="Ω",
            data="the published coefficients",
            reason="Theirs is the curve against the device. Ours is the cell against that curve, which it is built on.",
        )
    rates = partial(row, unit="%", data=data, reason=_OTHER_DATA)
    yield rates(
        quantity="True / false positives by bins, no resets (Supplementary Table 2)",
        published="33 to 52 / 1.3 to 11",
        ours=_rates(unreset.figures),
    )
    yield rates(
        quantity="The same with resets (volatile paper, Supplementary Figure 11)",
        published="60 / 30",
        ours=_rates(reset.figures),
    )
    yield row(
        quantity="Samples for each read",
        published=200,
        ours=unreset.figures["compression"],
        data="the read schedule",
        reason="A last, short batch has fewer samples for its reads.",
    )
    yield row(
        quantity="Active regions on a 16 × 14 array (Figure 4)",
        published=3,
        ours=array.figures["regions"],
        data="a simulated array with three cells where the paper has them",
        reason="The paper finds its regions by eye.",
    )
    yield _power(INTEGRATING, reset, 3, "mW", 1e3, "volatile paper, Supplementary Note 1")


def _power(source: str, run: SenseResult, value: float, unit: str, scale: float, where: str) -> Finding:
    modelled = scale * run.figures["power_w"] / np.count_nonzero(run.signal.levels)
    return Finding(
        source=source,
        quantity=f"Power of a channel ({where})",
        published=value,
        ours=scale * paper_power_w(run.card),
        unit=unit,
        data="the card, counted as in the note",
        reason=f"The note rounds. It takes every sample at {run.card.drive.limit_v:g} V; with the run's own "
        f"voltages the cell takes a modelled {modelled:.2g} {unit}.",
    )


def _volatile(run: SenseResult, data: str) -> Iterator[Finding]:
    row, cell = (
        partial(Finding, source=VOLATILE),
        load_sensor("volatile", None, {"cell.negative.threshold_v": 1.8}).cell,
    )
    found = characterise(nominal_cell(cell, seed=run.seed))
    assert run.roc is not None
    yield row(
        quantity="True / false positives by bins (Figure 2)",
        published="74.35 / 5.14",
        ours=_rates(run.figures),
        unit="%",
        data=data,
        reason=f"{_OTHER_DATA} The cell's relaxation time and switching rate are our assumptions.",
    )
    low, high = (run.roc.set_index("relative_gain").loc[scale].to_dict() for scale in (0.85, 1.3))
    yield row(
        quantity="The same at a lower and a higher gain (Supplementary Table 2)",
        published="23.1 / 7.9, then 46.7 / 11.2",
        ours=f"{_rates(low)}, then {_rates(high)}",
        unit="%",
        data="the start of that recording, at 0.85 and 1.3 times the chosen gain",
        reason="The paper's gains are 2.2 and 2.6, on one of its less accurate 200 nm cells.",
    )
    yield row(
        quantity="Threshold that the characterisation routine finds (Figure 1d)",
        published=-1.8,
        ours=round(float(found.threshold_v[0]), 2),
        unit="V",
        data="an emulated cell with that threshold",
        reason="This tests the routine, whose steps are 0.2 V, and not the cell.",
    )
    yield row(
        quantity="Relaxation time that the routine finds",
        published=None,
        ours=1e3 * float(found.relaxation_s[0]),
        unit="ms",
        data=f"an emulated cell with an assumed {1e3 * cell.relaxation_s:g} ms",
        reason="The paper's text gives no time.",
    )
    yield _power(VOLATILE, run, 100, "nW", 1e9, "Supplementary Note 2")


def _single_cell(run: SenseResult) -> Iterator[Finding]:
    def listing(changes: np.ndarray) -> str:
        return ", ".join(f"{change:.1f}" for change in changes)

    starts, changes = published.AVERAGED_TRIPLET.T
    yield Finding(
        source=SORTERS,
        quantity="Change in resistance for the classes I, II and III (Supplementary Table 3)",
        published=listing(changes),
        ours=listing(published.fit_saturation().change_percent(starts)),
        unit="%",
        data="predicted by a saturation fitted to the seven sound rows of Supplementary Table 4",
        reason="The fit predicts the order and not the sizes: Table 3 is another run, in which the cell moved less.",
    )
    yield _accuracy("one cell", run, "most are linearly separable")


def _accuracy(what: str, run: SenseResult, claim: str) -> Finding:
    return Finding(
        source=SORTERS,
        quantity=f"Detected spikes given the right one of three units by {what}",
        published=claim,
        ours=f"{run.figures['classified_right_percent']:.1f}%",
        data=f"the second half of a simulated trace of 20 s; mean of {len(run.scores)} devices",
        reason="The paper gives no figure.",
    )


def _texels(run: SenseResult, predictions: np.ndarray) -> Iterator[Finding]:
    row = partial(Finding, source=SORTERS)
    for index, (measured, predicted) in enumerate(zip(published.TEXEL_OUTPUTS_V, predictions, strict=True)):
        theirs, ours = (" > ".join(map(str, published.class_ranking(volts))) for volts in (measured, predicted))
        yield row(
            quantity=f"Classes by the texels' output, run {index + 1} (Supplementary Table 5)",
            published=theirs,
            ours=f"{ours} (r = {np.corrcoef(measured, predicted)[0, 1]:.3f})",
            data="each of the table's eight inputs, predicted by a fit to the other seven",
            reason="Four figures of an assumed transfer curve are fitted to seven outputs.",
        )
    yield _accuracy("four texels a unit", run, "clearly told apart")
    yield row(
        quantity="Charge of one comparison, in inverter toggles (Supplementary Figure 10)",
        published=37,
        ours=run.card.texel.charge_c / _INVERTER_C,
        data="the card's 46 fC, which is the paper's",
        reason="The paper's text says 39, and its caption 37.",
    )
