"""Listing every file that a run reads, so that its output never replaces one of them."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path, PureWindowsPath

from xbar_sort.chip.cards import card_files
from xbar_sort.errors import InputError
from xbar_sort.io.reading import read_assignments, read_json

# In these, SpikeInterface's recordings, analyzers and sorter folders say where the traces are.
_POINTERS = ("binary.json", "recording.json", "spikeinterface_recording.json")
# A zarr store can hold millions of files, none of them links.
_MAX_ENTRIES = 20_000


def input_paths(*data: object, cards: Iterable[object] = (), noun: str = "chip") -> tuple[Path, ...]:
    """List the files and folders behind a run's arguments, as absolute paths.

    Parameters
    ----------
    *data
        Paths, and SpikeInterface objects, which give the files that they read from. A folder also gives the targets
        of its links and the raw files that it names. Anything else, such as None, is passed over.
    cards
        Names or paths of cards. Each gives its whole chain of bases.
    noun
        Whether the cards are of a "chip" or a "sensor".
    """
    paths = [path for card in cards for path in card_files(card, noun)]
    for source in data:
        named = [Path(source)] if isinstance(source, str | os.PathLike) else _named_paths(source, Path())
        for path in filter(os.path.exists, named):
            paths += [path, *_pointed_to(path.parent if path.name in ("params.py", "templates.npy") else path)]
    return tuple(dict.fromkeys(path.absolute() for path in paths if os.path.exists(path)))  # noqa: PTH110


def _named_paths(value: object, folder: Path, key: str = "") -> Iterator[Path]:
    """Find the paths in a SpikeInterface object or its JSON. By its convention, their keys contain "path"."""
    value = getattr(value, "_kwargs", value)
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _named_paths(item, folder, str(name))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _named_paths(item, folder, key)
    elif isinstance(value, str | os.PathLike) and "path" in key:
        yield folder / value


def _pointed_to(folder: Path) -> Iterator[Path]:
    for entry in islice(folder.rglob("*"), _MAX_ENTRIES):
        # A damaged or unreadable file is for its reader to report.
        with suppress(InputError, OSError):
            if entry.is_symlink():
                yield entry
            if entry.name in _POINTERS:
                yield from _named_paths(read_json(entry), entry.parent)
            elif entry.name == "params.py":
                for _, name in re.findall(r"""(['"])(.+?)\1""", read_assignments(entry).get("dat_path", "")):
                    written = PureWindowsPath(name)
                    yield from (
                        entry.parent / place for place in (written.as_posix(), written.name, f"../{written.name}")
                    )
