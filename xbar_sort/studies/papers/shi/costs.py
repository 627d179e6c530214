"""Table II by the paper's own accounting, and the same chip with what that accounting leaves out."""

import warnings
from collections.abc import Iterator

from xbar_sort.chip.cards import load_chip
from xbar_sort.cost.paper_accounting import PUBLISHED, PaperRow
from xbar_sort.cost.sheet import Cost
from xbar_sort.errors import XbarWarning
from xbar_sort.io.datasets.folder import spikes_before
from xbar_sort.report.findings import Finding
from xbar_sort.sorting.api.compiling import compile_templates
from xbar_sort.sorting.pipeline.estimate import paper_row
from xbar_sort.studies.papers.shi.cases import Case
from xbar_sort.studies.papers.shi.published import SOURCE

# The table's templates are shorter than the algorithm's.
_SAMPLES = 30


def measure_table(case: Case, seed: int) -> PaperRow:
    """Compute our row of Table II, from each unit's template on its largest channel."""
    chip = load_chip("shi2022", {"mapping.window_ms": 1e3 * _SAMPLES / case.recording.sampling_frequency})
    given = spikes_before(case.reference, case.half)
    with warnings.catch_warnings(action="ignore", category=XbarWarning):
        return paper_row(compile_templates(given, chip, "paper", recording=case.recording, device="cpu").compiled, seed)


def table_findings(ours: PaperRow, whole: Cost, case: Case) -> Iterator[Finding]:
    paper, fpga, controller = (PUBLISHED[name] for name in ("crossbar", "FPGA", "microcontroller"))
    card, spikes = "The shi2022 card", f"{case.source}: each unit's {_SAMPLES} samples on its largest channel"
    unequal = "It sets an array alone against a whole, working sorter."
    rows: list[tuple[str, float | str | None, float | str | None, str, str, str]] = [
        (
            "Area of a channel (Table II)",
            paper.area_mm2,
            ours.area_mm2,
            "mm²",
            card,
            f"We count {_SAMPLES} rows × 8 columns at the paper's pitch of 2 µm. Its 40 × 20 µm holds 20 × 10 cells.",
        ),
        (
            "Power of a channel (Table II)",
            paper.power_w * 1e3,
            ours.power_w * 1e3,
            "mW",
            spikes,
            "The array's, while it reads. It follows the cells that are on, so the waveforms, and their assumed "
            "resistance, which the paper bounds only within a factor of ten.",
        ),
        (
            "Latency for 100 channels (Table II)",
            paper.latency_s * 1e6,
            ours.latency_s * 1e6,
            "µs",
            card,
            f"The paper does not derive it. We count {2 * _SAMPLES - 1} shifts of a snippet × 8 bits × 10 ns; "
            f"{2 * _SAMPLES} shifts give its figure, and one sample's reads 0.08 µs.",
        ),
        ("Energy of a channel (Table II)", paper.energy_j * 1e9, ours.energy_j * 1e9, "nJ", spikes, "Power × latency."),
        (
            "Cores for 100 channels",
            paper.num_cores,
            ours.num_cores,
            "",
            card,
            f"We fill cores with 100 × {_SAMPLES} rows. A core for each channel, as in its section IV-A, takes 100.",
        ),
        (
            "Times less area than the microcontroller",
            "about 1000",
            round(controller.area_mm2 / ours.area_mm2),
            "",
            f"{card}, and Table II",
            f"{unequal} The paper's text swaps the two references.",
        ),
        ("Times less power than the FPGA", "about 200", round(fpga.power_w / ours.power_w), "", spikes, unequal),
        (
            "Times less energy than those two",
            "30 to 50",
            f"{fpga.energy_j / ours.energy_j:.0f} to {controller.energy_j / ours.energy_j:.0f}",
            "",
            spikes,
            unequal,
        ),
    ]
    scope = "Modelled over the recording, with every unit's 3 ms template, drivers, memory and logic."
    scope += "".join(f" Incomplete: {note}." for note in whole.notes)
    rows += [
        ("Area of a channel, whole chip", None, whole.area_per_channel_mm2, "mm²", case.data, scope),
        ("Mean power of a channel, whole chip", None, whole.power_per_channel_w * 1e3, "mW", case.data, "As above."),
    ]
    for quantity, published, value, unit, data, reason in rows:
        yield Finding(
            source=SOURCE, quantity=quantity, published=published, ours=value, unit=unit, data=data, reason=reason
        )
