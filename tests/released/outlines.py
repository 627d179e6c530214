"""Plain descriptions of the public surface and of stored outputs, which any release can make of itself."""

import dataclasses
import hashlib
import inspect
import json

import numpy as np
import typer.main

import xbar_sort as xs
from xbar_sort.cli import _app

CARDS = ("cuox", "default", "ideal", "implant", "shi2022", "tech-c", "tiled-256")


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
    ]


def members(cls):
    """The public attributes that this package gives a class, with the parameters of those that are methods."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("xbar_sort")]
    names = {name for base in own for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    found = {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith(("_", "model_"))}
    return {name: parameters(value) if callable(value) else [] for name, value in found.items()}


def dotted(tables, prefix=""):
    flat = {}
    for key, value in tables.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def surface(*returned):
    """Names, arguments, flags and card keys. ``returned`` are objects that public functions gave."""
    from xbar_sort import plugin

    public = {name: getattr(xs, name) for name in xs.__all__}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    made_by_users = ("CrossbarConv1d", "CrossbarLinear", "SortResult", "StreamingSorter")
    return {
        "names": sorted([*public, *(f"plugin.{name}" for name in plugin.__all__)]),
        "calls": {
            name: parameters(value) for name, value in public.items() if name in made_by_users or name not in classes
        },
        "members": {name: members(cls) for name, cls in classes.items()}
        | {type(value).__name__: members(type(value)) for value in returned},
        "flags": {
            name: {flag: repr(one.default) for one in command.params for flag in one.opts + one.secondary_opts}
            for name, command in typer.main.get_command(_app).commands.items()
        },
        "plugin": {name: repr(value) for name, value in plugin.XbarSorter.default_params().items()},
        "card_keys": dotted(xs.Chip().model_dump(mode="json")),
        "cards": {name: dotted(xs.load_chip(name).model_dump(mode="json", exclude={"description"})) for name in CARDS},
    }


def folder_outline(folder):
    """Each file's name, with the keys of a JSON file, the columns of a table, or the names of stored arrays."""
    outline = {}
    for path in sorted(path for path in folder.iterdir() if path.is_file()):
        outline[path.name] = []
        if path.suffix == ".json":
            outline[path.name] = list(json.loads(path.read_text(encoding="utf-8")))
        elif path.suffix == ".csv":
            outline[path.name] = path.read_text(encoding="utf-8-sig").splitlines()[0].split(",")
        elif path.suffix == ".npz":
            with np.load(path) as arrays:
                outline[path.name] = list(arrays)
    return outline


def digest(array):
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:16]


def spikes_of(sorting):
    return [[int(value) for value in spike] for spike in sorting.to_spike_vector().tolist()]


def result_content(result):
    """All that a loaded result holds, as JSON holds it."""
    templates = result.templates
    content = {
        "spikes": digest(spikes_of(result.sorting)),
        "unit_ids": result.sorting.unit_ids.tolist(),
        "chip": result.chip.model_dump(mode="json"),
        "cost": dataclasses.asdict(result.cost),
        "templates": [digest(templates.templates_array), templates.nbefore, templates.channel_ids.tolist()],
        "agreement": {name: table.to_dict("list") for name, table in result.agreement.items()},
        **{name: getattr(result, name) for name in ("rule", "seed", "settings", "diagnostics", "warnings", "versions")},
    }
    return json.loads(json.dumps(content))


def sweep_content(sweep):
    tables = {name: json.loads(getattr(sweep, name).to_json()) for name in ("table", "points", "summary")}
    return {**tables, "warnings": list(sweep.warnings)}
