"""Output folders that appear whole or not at all, and never replace anything but our own."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from xbar_sort.errors import InputError

# Lists what we wrote into a folder, which is all that overwriting may delete.
_RECEIPT = ".xbar-sort"
_FILE_MANAGER_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def check_new_folder(path: str | Path, overwrite: bool = False, inputs: Iterable[str | Path] = ()) -> None:
    """Raise ``InputError`` unless `path` can be written without losing `inputs` or the user's files."""
    folder = Path(path).resolve()
    if folder.exists():
        _check_replaceable(folder, str(path), overwrite, inputs)
    parent = next(parent for parent in folder.parents if parent.exists())
    if not parent.is_dir():
        raise InputError(f"cannot make {path}: {parent} is a file; choose another output folder")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot make {path}: {parent} is not writable; choose another output folder")


@contextmanager
def new_folder(path: str | Path, overwrite: bool = False, inputs: Iterable[str | Path] = ()) -> Iterator[Path]:
    """Yield an empty sibling of `path`, which takes its place if the block ends without an error."""
    inputs = tuple(inputs)
    check_new_folder(path, overwrite, inputs)
    folder = Path(path).resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = folder.with_name(f".xbar-sort-draft-{uuid.uuid4().hex[:12]}")
    draft.mkdir()
    try:
        yield draft
        (draft / _RECEIPT).write_text(json.dumps(sorted(_contents(draft))), encoding="utf-8")
        # The block may have run for hours.
        check_new_folder(path, overwrite, inputs)
        _move_into_place(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def add_file(folder: Path, name: str) -> Iterator[Path]:
    """Yield a path that becomes the file `name`, whole, in a folder that `new_folder` made."""
    draft = folder / f"{_RECEIPT}-draft"
    # The receipt is replaced through the same draft, which a killed run may leave behind.
    draft.write_text(json.dumps(sorted({*_receipt(folder), name, draft.name})), encoding="utf-8")
    draft.replace(folder / _RECEIPT)
    try:
        yield draft
        draft.replace(folder / name)
    finally:
        draft.unlink(missing_ok=True)


def _check_replaceable(folder: Path, name: str, overwrite: bool, inputs: Iterable[str | Path]) -> None:
    fix = "choose another output folder"
    if not folder.is_dir():
        raise InputError(f"{name} is a file; {fix}")
    for source in inputs:
        if Path(source).resolve().is_relative_to(folder):
            raise InputError(f"{name} holds the input {source}, so it is never replaced; {fix}")
    if Path.cwd().resolve().is_relative_to(folder):
        raise InputError(f"{name} holds the working directory, so it is never replaced; {fix}")
    ours = _receipt(folder)
    foreign = next((entry for entry in _contents(folder) if entry not in ours), None)
    if foreign is not None:
        raise InputError(
            f"{name} already exists and holds {foreign}, which xbar-sort did not write, so it is never replaced; {fix}"
        )
    if not overwrite:
        raise InputError(f"{name} already exists; {fix}, or replace it with --overwrite (overwrite=True)")


def _contents(folder: Path) -> Iterator[str]:
    for entry in folder.rglob("*"):
        if entry != folder / _RECEIPT and entry.name not in _FILE_MANAGER_LITTER:
            yield entry.relative_to(folder).as_posix()


def _receipt(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / _RECEIPT).read_bytes()))
    except (OSError, ValueError, TypeError):
        return set()


def _move_into_place(draft: Path, folder: Path) -> None:
    if not folder.exists():
        draft.rename(folder)
        return
    old = draft.with_name(draft.name.replace("draft", "old"))
    try:
        folder.rename(old)
        draft.rename(folder)
    except BaseException:
        if old.exists() and not folder.exists():
            old.rename(folder)
        raise
    shutil.rmtree(old, ignore_errors=True)
