"""Output that is a few files and no folder, under the same rules as `folders`."""

import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from xbar_sort.errors import InputError
from xbar_sort.io.output.folders import input_inside, is_free, numbered, taken_error


@contextmanager
def new_files(paths: Sequence[Path], overwrite: bool, inputs: Iterable[str | Path]) -> Iterator[list[Path]]:
    """Check `paths`, and yield a hidden draft for each. The drafts take their places if the block ends well.

    The paths share a folder. If one was written to meanwhile, the drafts get numbered names, which an ``InputError``
    gives.
    """
    inputs = tuple(inputs)
    for path in filter(os.path.exists, paths):
        if path.is_dir() or input_inside(path, inputs):
            raise InputError(f"{path} is a folder or an input, so it is never replaced; choose another --out")
        if not overwrite:
            raise InputError(f"{path} already exists; choose another --out, or replace it with --overwrite")
    home = next(parent for parent in paths[0].absolute().parents if parent.is_dir())
    drafts, before = [home / f".xbar-sort-draft-{uuid.uuid4().hex[:12]}" for _ in paths], _stamps(paths)
    try:
        yield drafts
        places = paths
        if _stamps(paths) != before:
            names = zip(*(numbered(path, path.suffix) for path in paths), strict=True)
            places = next(group for group in names if all(map(is_free, group)))
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        for draft, place in reversed(list(zip(drafts, places, strict=True))):
            draft.replace(place)
        if places is not paths:
            raise taken_error(paths[0], places[0])
    except OSError as error:
        raise InputError(f"cannot write {paths[0]}: {error.strerror}; choose another --out") from None
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def _stamps(paths: Sequence[Path]) -> list[int | None]:
    return [None if is_free(path) else path.lstat().st_mtime_ns for path in paths]
