"""Small programmed chips, and ngspice runs of them, for the cost tests and their benchmark."""

import re
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from xbar_sort.chip.cards import load_chip
from xbar_sort.compiler.blocks import by_core
from xbar_sort.compiler.netlist import core_netlist
from xbar_sort.compiler.placement import place
from xbar_sort.compiler.program import compile_filters
from xbar_sort.cost.activity import DigitalBackend
from xbar_sort.crossbar.converters import drive_rows
from xbar_sort.crossbar.power import read_energy, row_loads
from xbar_sort.emulator.fast import program_cores

RATE = 30_000.0


def build(keys, shape=(3, 4, 10), card="default", filters=None):
    """A program and its cores, for seeded filters."""
    chip = load_chip(card, keys)
    if filters is None:
        filters = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    program = compile_filters(filters, place(np.ones(shape, bool), chip, RATE), chip)
    return program, program_cores(program, 0)


def logic_for(program, **changes):
    filters, channels, _ = program.shape
    watched = None if program.chip.gate.threshold is None else np.eye(filters, channels, dtype=bool)
    logic = DigitalBackend("pursuit", RATE, channels, filters, 0, watched, 6, 39, 60, filters**2, 39)
    return replace(logic, **changes)


def run_deck(deck):
    """What ngspice prints for a deck, by name."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "core.cir"
        path.write_text(deck)
        run = subprocess.run(["ngspice", "-n", "-b", path], capture_output=True, text=True, check=True)
    return {name: float(value) for name, value in re.findall(r"^(energy_j|charge_\d+) = (\S+)", run.stdout, re.M)}


def read_both_ways(program, arrays, index, drive):
    """Our joules in the cells and wires for one read of a block, and what ngspice prints for it."""
    block, inputs = program.blocks[index], program.chip.inputs
    drives = drive_rows(torch.tensor(drive[None]), torch.ones(()), inputs)[0].numpy()
    corner = arrays[block.core].conductance[0]
    ours = read_energy(corner, block.site, program.chip, row_loads(drives, inputs)[0], drives)
    position = by_core(program.blocks)[block.core].index(index)
    return ours, run_deck(core_netlist(program, arrays, block.core, drive, position))
