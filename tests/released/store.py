"""Store one small output of every kind with the installed release, and what that release reads from each.

Run it once for each release, and commit the folder: python -m tests.released.store tests/released/COMMIT
"""

import contextlib
import json
import os
import pickle
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import spikeinterface.core as si
import torch

import xbar_sort as xs
from tests.released import outlines
from xbar_sort.cli import main

RECIPE = """format_version = 1
description = "Three units on four channels"
duration_s = 3

[spikeinterface]
num_channels = 4
num_units = 3
sampling_rate_hz = 10000
max_depth_um = 20
"""
SORT = ("data", "--templates", "data/first_half")
SMALL_CORES = ("--set", "core.rows=64", "--set", "core.columns=16")
# The commands whose outputs have no reader of their own. Their formats are pinned by their outlines.
COMMANDS = {
    "result": ("sort", *SORT, "--band-pass", "on", "--set", "weights.bits=3"),
    "program": ("compile", "data/first_half", "--recording", "data", "--band-pass", "on", *SMALL_CORES),
    "program-paper": ("compile", "result", "--rule", "paper", "--chip", "implant"),
    "search": ("search", *SORT, "--trials", "3", "--check-chips", "1", "--min-f1", "10"),
    "sense": ("sense", "integrating", "data", "--truth", "data/ground_truth"),
    "reproduce": ("reproduce", "--papers", "sensors"),
}
PLAN = {"num_chips": 2, "data": {"recording": "data"}, "vary": {"adc.bits": [4, 8]}}


def command(*arguments):
    try:
        main(list(arguments))
    except SystemExit as stop:
        assert not stop.code, arguments


def network(seed):
    """Read noise is off, so that a chip's output repeats."""
    chip = xs.load_chip("default", {"cell.read_noise": 0, "cell.read_noise_siemens": 0})
    torch.manual_seed(seed)
    layers = xs.CrossbarConv1d(2, 3, 4, chip=chip), torch.nn.Flatten(), xs.CrossbarLinear(15, 2, chip=chip)
    return torch.nn.Sequential(*layers).eval()


def store_layers():
    model, samples = network(0), torch.randn(4, 2, 8)
    model[0].calibrate(samples)
    model[2].calibrate(model[:2](samples))
    layer = xs.CrossbarLinear(4, 2, chip="default", seed=5).eval()
    torch.save(model.state_dict(), "state.pt")
    torch.save(layer.state_dict(), "default-state.pt")
    output = model(samples)
    torch.save(model, "model.pt")
    return {"input": samples.tolist(), "output": output.tolist()}


def store_recordings():
    """SpikeInterface's descriptions of our recording classes, which hold their modules' paths."""
    traces = np.arange(400, dtype=np.int16).reshape(100, 4)
    with h5py.File("mearec.h5", "w") as file:
        file["recordings"], file["channel_positions"] = traces, np.arange(12.0).reshape(4, 3)
        file["info/recordings/fs"], file["info/recordings/filter"] = 10_000.0, True
    si.NumpyRecording(traces, 10_000.0).save(format="zarr", folder="traces.zarr", verbose=False)
    classes = {cls.__name__: cls for cls in si.BaseRecording.__subclasses__()}
    recordings = {
        "mearec": classes["MEArecRecording"]("mearec.h5"),
        "hdf5": classes["Hdf5Recording"]("mearec.h5", "recordings", 10_000.0, range(4)),
        "zarr": classes["ZarrRecording"]("traces.zarr"),
    }
    for name, recording in recordings.items():
        recording.dump_to_json(f"recording-{name}.json", relative_to=True)


def store(folder):
    folder.mkdir()
    os.chdir(folder)
    Path("recipe.toml").write_text(RECIPE, encoding="utf-8")
    command("dataset", "recipe.toml", "--out", "data")
    for name, arguments in COMMANDS.items():
        command(*arguments, "--out", name)
    sweep = xs.sweep(PLAN, "sweep", workers=1)
    recording, truth = si.load("data/recording"), si.load("data/ground_truth")
    result, sorts = xs.load_result("result"), {}
    for name in ("program", "program-paper"):
        sorts[name] = xs.sort(recording, program=name)
    Path("templates.pickle").write_bytes(pickle.dumps(result.templates))
    store_recordings()
    search = xs.search_chips(recording, "data/first_half", trials=2, check_chips=1, min_f1=10)
    expected = {
        "surface": outlines.surface(result.cost, sweep, search, xs.sense("integrating", recording)),
        "outlines": {name: outlines.folder_outline(Path(name)) for name in (*COMMANDS, "sweep", "data")},
        "result": outlines.result_content(result),
        "programs": {
            name: {
                "repr": repr(xs.load_program(name)),
                "spikes": outlines.spikes_of(one.sorting),
                "estimate": xs.load_program(name).cost().to_dict(),
            }
            for name, one in sorts.items()
        },
        "data": [outlines.digest(recording.get_traces()), outlines.digest(outlines.spikes_of(truth))],
        "sweep": outlines.sweep_content(xs.load_sweep("sweep")),
        "search_chip": xs.load_chip("search/chip.toml").model_dump(mode="json"),
        "layers": store_layers(),
    }
    Path("expected.json").write_text(json.dumps(expected, ensure_ascii=False) + "\n", encoding="utf-8")
    # Pictures and pages are large, and nothing reads them back. A provenance names this machine's paths.
    for pattern in ("*.png", "*.html", "*.cir", "provenance.*"):
        for path in Path().rglob(pattern):
            path.unlink()
    for name in ("sense", "reproduce"):
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(name)


if __name__ == "__main__":
    store(Path(sys.argv[1]).absolute())
