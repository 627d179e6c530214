"""Check the wire solvers against badcrossbar and ngspice, time them, and show what wires do to 100 Ω cells.

Run as ``python benchmarks/wires.py [peers] [fast] [timing] [compensation] [paper] [write]``.
With no section named, all of them run.
"""

import itertools
import sys
import time
from functools import partial

import numpy as np
import torch
from shared_with_tests import circuits

from xbar_sort.crossbar.core import Core
from xbar_sort.crossbar.half_select import disturb
from xbar_sort.crossbar.sneak import read_cell
from xbar_sort.crossbar.wires import (
    FAST_TOLERANCE,
    compensated_targets,
    effective_conductance,
    fast_error_bound,
)
from xbar_sort.devices.cell import Cell
from xbar_sort.devices.model import Draws

G_OFF, G_ON = 0.7e-6, 40e-6


def wired(ohm, solver="exact"):
    return Core(row_wire_ohm=ohm, column_wire_ohm=ohm, wire_solver=solver)


def pairs(rows, columns):
    """Gaussian weights on neighbouring pairs of columns, with a mean conductance near 7 µS."""
    weight = (0.4 * torch.randn(rows, columns // 2, dtype=torch.float64)).clamp(-1, 1)
    return G_OFF + (G_ON - G_OFF) * torch.stack([weight.relu(), (-weight).relu()], -1).flatten(1)


def differences(cells):
    return cells[:, ::2] - cells[:, 1::2]


def rms_share(error, reference):
    return float(error.norm() / reference.norm())


def peers():
    print("Largest relative error of any entry; cells log-uniform from 1 µS to 10 mS, idle cells 0.1 mS")
    print("block in core | row, column Ω | idle lines | badcrossbar | ngspice")
    rng = np.random.default_rng(0)
    cases = [((16, 16), (16, 16), "isolated"), ((37, 11), (37, 11), "isolated")]
    cases += [((9, 20), (14, 27), idle) for idle in ("isolated", "grounded", "floating")]
    cases += [((256, 80), (256, 80), "isolated")]
    for (shape, size, idle), ohms in itertools.product(cases, [(1, 1), (0.5, 7), (0, 3), (3, 0)]):
        core = Core(
            rows=size[0],
            columns=size[1],
            row_wire_ohm=ohms[0],
            column_wire_ohm=ohms[1],
            idle_lines=idle,
            wire_solver="exact",
        )
        block = 10 ** rng.uniform(-6, -2, shape)
        ours = effective_conductance(torch.from_numpy(block), core, 1e-4).numpy()
        errors = [
            f"{np.abs(ours / getattr(circuits, f'{peer}_matrix')(block, core, 1e-4) - 1).max():.1e}" if able else "-"
            for peer, able in (("badcrossbar", idle != "floating"), ("ngspice", block.size < 1000))
        ]
        print(f"{shape} in {size}", ohms, idle, *errors, sep=" | ")
    core = Core(rows=12, columns=17, row_wire_ohm=0.5, column_wire_ohm=7)
    cells = 10 ** rng.uniform(-6, -2, (12, 17))
    for lines in ("grounded", "floating"):
        ours = float(read_cell(torch.from_numpy(cells), 2, 13, core, lines))
        theirs = circuits.ngspice_currents(cells, core, [2], [13], lines == "floating").item()
        print(f"one cell, other lines {lines} | {abs(ours / theirs - 1):.1e}")


def patterns(rows, columns):
    i, j = torch.meshgrid(torch.arange(rows), torch.arange(columns), indexing="ij")
    masks = {
        "all on but one": i + j > 0,
        "alternate columns": j % 2 == 0,
        "alternate rows": i % 2 == 0,
        "checkerboard": (i + j) % 2 == 0,
        "far quarter": (i < rows / 2) & (j >= columns / 2),
        "near quarter": (i >= rows / 2) & (j < columns / 2),
        "nearest eighth of rows": i >= rows * 7 / 8,
        "far row and column": (i == 0) | (j == columns - 1),
        "sparse": torch.rand(rows, columns) < 0.05,
    }
    yield "Gaussian pairs", pairs(rows, columns)
    for name, mask in masks.items():
        yield name, G_OFF + (G_ON - G_OFF) * mask.double()


def edge_of_range(cells, ratio=1.0):
    """The core with the most wire resistance that the fast solver accepts for these cells."""
    low, high = 1e-3, 1e3 / max(ratio, 1)
    for _ in range(20):
        ohm = (low * high) ** 0.5
        core = Core(row_wire_ohm=ohm * ratio, column_wire_ohm=ohm)
        low, high = (ohm, high) if fast_error_bound(cells, core, 0) <= FAST_TOLERANCE else (low, ohm)
    return Core(row_wire_ohm=low * ratio, column_wire_ohm=low, wire_solver="fast")


def fast_errors(cells, core):
    """The worst error of a cell or of any two on a row, and the rms error of neighbouring pairs."""
    exact = effective_conductance(cells, core.model_copy(update={"wire_solver": "exact"}), 0)
    error = effective_conductance(cells, core, 0) - exact
    weight_range = torch.maximum(cells.max() - cells.min(), cells.max() / 100)
    worst = (error.amax(1).clamp_min(0) - error.amin(1).clamp_max(0)).max() / weight_range
    return worst, differences(error), differences(exact)


def fast():
    print("Fast solver on Gaussian pairs at 1 Ω: size | bound | worst error | rms pair error | edge of range")
    for columns in (24, 80, 128, 256):
        cells = pairs(256, columns)
        worst, error, exact = fast_errors(cells, wired(1, "auto"))
        bound, edge = fast_error_bound(cells, wired(1), 0), edge_of_range(cells).row_wire_ohm
        print(f"256 × {columns} | {bound:.4%} | {worst:.4%} | {rms_share(error, exact):.4%} | {edge:.1f} Ω")
    print("At the edge of the range, over shapes and row-to-column ratios: worst error | rms pair error")
    found = {}
    for shape, ratio in itertools.product([(8, 8), (16, 64), (64, 16), (256, 64)], (0.1, 1, 10)):
        for name, cells in patterns(*shape):
            worst, error, exact = fast_errors(cells, edge_of_range(cells, ratio))
            # Where both columns of every pair are alike there is no weight to compare the error with.
            share = rms_share(error, exact) if differences(cells).any() else np.nan
            found[name] = np.fmax(found.get(name, np.nan), (float(worst), share))
    for name, (worst, share) in found.items():
        print(f"{name} | {worst:.3%} | {'-' if np.isnan(share) else f'{share:.3%}'}")
    largest = 0.0
    for shape in [(4, 4), (8, 8), (16, 16), (32, 8)] * 2:
        logits = torch.randn(shape, dtype=torch.float64, requires_grad=True)
        optimiser = torch.optim.Adam([logits], lr=0.5, maximize=True)
        for _ in range(60):
            cells = G_ON * logits.sigmoid()
            core = edge_of_range(cells)
            worst = fast_errors(cells, core)[0]
            largest = max(largest, worst.item())
            optimiser.zero_grad()
            worst.log().backward()
            optimiser.step()
    print(f"patterns found by gradient ascent on the error | {largest:.3%}")


def best_ms(run, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return f"{1e3 * min(times):.1f}"


def timing():
    def backward(cells, core):
        effective_conductance(cells.clone().requires_grad_(), core, 0).sum().backward()

    print(f"Milliseconds for the whole matrix, {torch.get_num_threads()} thread(s)")
    print("size | exact | with backward | fast | with backward | compensation | badcrossbar")
    for columns in (24, 80, 128, 256):
        cells = pairs(256, columns).float()
        row = []
        for core in (wired(1), wired(1, "auto")):
            row += [best_ms(partial(effective_conductance, cells, core, 0))]
            row += [best_ms(partial(backward, cells, core))]
        row.append(best_ms(partial(compensated_targets, cells, wired(1), 0, G_OFF, G_ON)))
        core = wired(1).model_copy(update={"columns": columns})
        row.append(best_ms(partial(circuits.badcrossbar_matrix, cells.double().numpy(), core), 1))
        print(f"256 × {columns}", *row, sep=" | ")


def distortion(effective, wanted):
    """The rms error of the pairs once their best common gain is taken out."""
    got, wanted = differences(effective), differences(wanted)
    fitted = wanted * (got * wanted).sum() / wanted.square().sum()
    return rms_share(got - fitted, fitted)


def compensation():
    print("Gaussian pairs at 1 Ω: size | distortion | compensated | gain")
    for columns in (24, 128, 256):
        cells = pairs(256, columns)
        programmed, gain = compensated_targets(cells, wired(1), 0, G_OFF, G_ON)
        before, after = (distortion(effective_conductance(g, wired(1), 0), cells) for g in (cells, programmed))
        print(f"256 × {columns} | {before:.1%} | {after:.2%} | {float(gain):.2f}")


def paper():
    print("Pairs with one 100 Ω and one 1 GΩ cell, random signs")
    print("size | Ω a segment | current, all rows on | median weight | pairs of wrong sign | distortion")
    for size in (16, 256):
        positive = torch.rand(size, size // 2) < 0.5
        cells = 1e-9 + 1e-2 * torch.stack([positive, ~positive], -1).flatten(1).double()
        for ohm in (0.001, 0.01, 0.1, 0.5, 1):
            effective = effective_conductance(cells, wired(ohm), 0)
            kept = differences(effective) / differences(cells)
            shares = effective.sum() / cells.sum(), kept.median(), (kept < 0).double().mean()
            figures = [f"{100 * share:.3g}%" for share in (*shares, distortion(effective, cells))]
            print(f"{size} × {size}", ohm, *figures, sep=" | ")


def write():
    print("Vdd/2 write of 1,000 half-full 16 × 16 arrays; SET 1.75 ± 0.25 V, RESET 0.6 ± 0.133 V")
    print("SET Vdd | erase at 3 V | zeros that are on | ones that are off | arrays without error")
    voltages = {"set_voltage_v": 1.75, "set_voltage_std_v": 0.25}
    voltages |= {"reset_voltage_v": 0.6, "reset_voltage_std_v": 0.133}
    cell = Cell(kind="binary", g_off_siemens=1e-9, g_on_siemens=1e-2, **voltages)
    ones = torch.rand(1000, 16, 16) < 0.5
    target = torch.where(ones, cell.g_on_siemens, cell.g_off_siemens)
    for volts, erase in ((4, False), (4, True), (3, False), (2.35, False), (2, False)):
        core = Core(write_scheme="half-voltage", write_set_voltage_v=volts, erase_disturbed=erase)
        draws = Draws(torch.Generator().manual_seed(1), torch.Generator().manual_seed(2))
        wrong = (disturb(target, target, cell, core, draws) > cell.g_on_siemens / 2) != ones
        shares = wrong[~ones], wrong[ones], ~wrong.flatten(1).any(1)
        print(f"{volts} V", erase, *(f"{share.double().mean():.1%}" for share in shares), sep=" | ")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (peers, fast, timing, compensation, paper, write)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"Unknown section {', '.join(sorted(unknown))}; choose from {', '.join(sections)}.")
    for name in sys.argv[1:] or sections:
        torch.manual_seed(0)
        sections[name]()
        print()
