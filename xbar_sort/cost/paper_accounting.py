"""The accounting of Shi et al. 2022, Table II: one template of one channel, and the array alone.

It leaves out drivers, converters and logic, and its power is that during a read. `compute_cost` has the
whole chip.
"""

from dataclasses import dataclass

import numpy as np
import torch

from xbar_sort.chip import Chip
from xbar_sort.compiler.blocks import Block
from xbar_sort.compiler.program import compile_filters
from xbar_sort.crossbar.array import program_array
from xbar_sort.crossbar.converters import drive_rows
from xbar_sort.crossbar.power import read_energy, row_loads
from xbar_sort.crossbar.site import ArrayRegion
from xbar_sort.devices.model import Draws
from xbar_sort.errors import InputError

_CHANNELS = 100


@dataclass(frozen=True)
class PaperRow:
    """A row of Table II. Area, power and energy are for one channel; latency and cores for ``latency_channels``."""

    area_mm2: float
    power_w: float
    latency_s: float
    energy_j: float
    latency_channels: int
    num_cores: int | None = None


# The FPGA is that of Wang et al. 2019, whose area is given as over 10 mm², and the microcontroller that of
# Luan et al. 2018. Both are whole, working sorters.
PUBLISHED = {
    "crossbar": PaperRow(8e-4, 2.15e-3, 4.8e-6, 10.3e-9, _CHANNELS, 12),
    "FPGA": PaperRow(10.0, 460e-3, 0.72e-6, 331.2e-9, 1),
    "microcontroller": PaperRow(0.78, 3.11e-3, 169e-6, 525.6e-9, 1),
}


def paper_accounting(chip: Chip, levels: np.ndarray, snippets: np.ndarray, seed: int = 0) -> PaperRow:
    """Compute a chip's row of Table II, for templates of N samples.

    Area is a template's columns × N cells. Power is V_read × the summed current, as a mean over the reads of
    a snippet that is aligned with its template, and over the templates. Cores hold the rows of 100 channels.
    Latency is the reads of all 2N − 1 shifts of a snippet along a template, with every channel at once.
    Energy is power × latency.

    Parameters
    ----------
    levels : (templates, N)
        One channel of each template, as shares of the top weight.
    snippets : (templates, N)
        The spike that each is matched with, as shares of the inputs' full scale.
    """
    levels, snippets = np.asarray(levels, np.float64), np.asarray(snippets, np.float64)
    if levels.ndim != 2 or levels.shape != snippets.shape or not levels.size:
        raise InputError("give levels and snippets of one shape, (templates, samples)")
    if not (np.abs([levels, snippets]) <= 1).all():
        raise InputError("give levels and snippets as shares of full scale, from -1 to 1")
    taps, columns, inputs = levels.shape[1], chip.weights.columns_for(1), chip.inputs
    if taps > chip.core.rows:
        raise InputError(f"templates of {taps} samples do not fit core.rows={chip.core.rows}; shorten them")
    site = ArrayRegion(np.arange(chip.core.rows - taps, chip.core.rows), np.arange(columns))
    block = Block(np.zeros(taps, np.int64), np.arange(taps), np.zeros(1, np.int64), 0, site)
    generator = torch.Generator().manual_seed(seed)
    drives = drive_rows(torch.tensor(snippets), torch.ones(()), inputs)[0].numpy()
    joules = 0.0
    for template, drive in zip(levels, drives[:, None], strict=True):
        program = compile_filters(torch.tensor(template).view(1, 1, -1), (block,), chip, 1.0)
        array = program_array([(site, program.levels[0])], chip, Draws(generator, generator))
        joules += sum(read_energy(array.conductance[0], site, chip, row_loads(drive, inputs)[0], drive))
    sample_s = inputs.num_reads * inputs.read_time_s
    power_w, latency_s = joules / len(levels) / sample_s, (2 * taps - 1) * sample_s
    return PaperRow(
        area_mm2=taps * columns * chip.circuits.values()["cell_um2"] / 1e6,
        power_w=power_w,
        latency_s=latency_s,
        energy_j=power_w * latency_s,
        latency_channels=_CHANNELS,
        num_cores=-(-_CHANNELS * taps // chip.core.rows),
    )


def paper_table(modelled: PaperRow) -> str:
    """Format a modelled row above the published ones."""
    rows = {"this chip, modelled": modelled} | {f"{name}, published": row for name, row in PUBLISHED.items()}
    lines = [
        "By the accounting of Shi et al., for a channel; a crossbar's figures are those of its array alone",
        f"  {'':<27}{'mm²':>9}{'mW':>9}{'nJ':>9}{'µs':>9}  for channels  cores",
    ]
    lines += [
        f"  {name:<27}{row.area_mm2:>9.3g}{row.power_w * 1e3:>9.3g}{row.energy_j * 1e9:>9.4g}"
        f"{row.latency_s * 1e6:>9.3g}{row.latency_channels:>14}{row.num_cores or '':>7}".rstrip()
        for name, row in rows.items()
    ]
    return "\n".join(lines)
