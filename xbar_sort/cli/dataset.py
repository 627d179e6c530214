"""The ``dataset`` command."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from xbar_sort.cli.options import Out, Overwrite, Seed
from xbar_sort.cli.output import one_line
from xbar_sort.io.output.folders import reserved_folder
from xbar_sort.shipped import shipped_files


def dataset(
    recipe: Annotated[str, typer.Argument(help="demo, paper, hard, wide, or a TOML recipe.")],
    out: Out,
    library: Annotated[Path | None, typer.Option(help="A MEArec template library, which paper and hard need.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a recording with known spikes, in a folder that sort takes."""
    from xbar_sort.io.datasets.recipes import load_recipe
    from xbar_sort.io.output.inputs import input_paths

    loaded = load_recipe(recipe)
    own_recipe = None if recipe in shipped_files("datasets") else recipe
    with reserved_folder(out, overwrite, input_paths(own_recipe, library)):
        from xbar_sort.io.datasets.folder import make_dataset

        make_dataset(loaded, out, seed, library, overwrite)
    command = ["xbar-sort", "sort", str(out), "--templates", str(out / "first_half"), "--out", "result"]
    typer.echo(f"Wrote {one_line(out)}. Sort it with:\n{one_line(shlex.join(command))}")
