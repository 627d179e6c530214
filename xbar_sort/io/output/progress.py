"""Saved progress, from which a run that was stopped or killed continues.

A checkpoint folder has a subfolder for each identity, which is a digest of all that decides a run's result. A run
sees only its own. Progress is JSON and plain arrays, never a pickle.
"""

import hashlib
import json
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xbar_sort.errors import XbarWarning
from xbar_sort.io.output.journals import append_record, read_records
from xbar_sort.io.output.locks import LOCK_FILE, working_in
from xbar_sort.io.output.versions import code_identity

if TYPE_CHECKING:
    import numpy as np

FORMAT_VERSION = 1
_PREFIX = "progress-"
_JOURNAL_FILE = "journal.jsonl"


@dataclass(frozen=True)
class SavedProgress:
    """One run's progress: a journal of records, and sets of arrays by name."""

    folder: Path

    def records(self) -> list[dict[str, Any]]:
        """Return what `append` saved, in this run and in earlier ones."""
        return list(read_records(self.folder / _JOURNAL_FILE))

    def append(self, record: Mapping[str, Any]) -> None:
        """Save a record that JSON can hold."""
        append_record(self.folder / _JOURNAL_FILE, record)

    def save_arrays(self, name: str, arrays: "Mapping[str, Any]") -> None:
        """Save arrays under `name`, whole or not at all, in place of any that had that name."""
        import numpy as np

        plain: dict[str, Any] = {key: np.asarray(array) for key, array in arrays.items()}
        if any(array.dtype.hasobject for array in plain.values()):
            raise TypeError("arrays of objects would be pickled")
        draft = self.folder / f"{name}.draft"
        with draft.open("wb") as file:
            np.savez(file, **plain)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.folder / f"{name}.npz")

    def load_arrays(self, name: str) -> "dict[str, np.ndarray] | None":
        """Return what `save_arrays` saved under `name`, or None if it is missing or damaged."""
        import numpy as np

        with suppress(Exception), np.load(self.folder / f"{name}.npz", allow_pickle=False) as arrays:
            return dict(arrays)
        return None


def progress_path(out: str | Path) -> Path:
    """Name the hidden checkpoint folder that goes with an output folder."""
    folder = Path(os.path.realpath(out))
    # The digest keeps long names apart once they are cut to fit the file system.
    return folder.parent / f".xbar-sort-{_PREFIX}{folder.name[:40]}-{digest_of(folder.name)[:8]}"


@contextmanager
def progress_beside(out: str | Path) -> Iterator[Path]:
    """Yield a command's checkpoint folder, locked against a second run with the same `out`.

    The folder is deleted if the block ends without an error, so write `out` inside the block.
    """
    with _used(progress_path(out), out) as folder:
        yield folder
        for saved in folder.glob(f"{_PREFIX}*"):
            shutil.rmtree(saved, ignore_errors=True)


@contextmanager
def saved_progress(checkpoint: str | os.PathLike[str], identity: Mapping[str, Any]) -> Iterator[SavedProgress]:
    """Open and lock the progress that a run with the same identity left in a checkpoint folder, or start it.

    Parameters
    ----------
    checkpoint
        From `progress_beside`, or a folder of the user's. It is made if need be, and its other files are left alone.
    identity
        All that decides the result, as `digest_of` takes it. The format's version, xbar-sort's source and the
        numerical libraries' versions are added here.
    """
    folder = Path(checkpoint) / f"{_PREFIX}{digest_of([FORMAT_VERSION, code_identity(), identity])[:32]}"
    if not folder.exists() and any(folder.parent.glob(f"{_PREFIX}*")):
        warnings.warn(
            f"the progress in {checkpoint} is of a run with other data, options or software, so this one starts from "
            "the beginning; to continue that run, stop this one and repeat that one's command",
            XbarWarning,
            stacklevel=3,
        )
    with _used(folder, checkpoint):
        yield SavedProgress(folder)


def digest_of(content: object) -> str:
    """Hash nested lists and dicts of JSON values and NumPy arrays."""

    def plain(value: Any) -> object:
        if value.dtype.hasobject:
            return value.tolist()
        return [value.dtype.descr, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(content, default=plain).encode()).hexdigest()


@contextmanager
def _used(folder: Path, name: object) -> Iterator[Path]:
    """Make and lock a folder. If it holds nothing afterwards, remove it and the parents that were made for it."""
    made = list(takewhile(lambda parent: not parent.exists(), folder.parents))
    folder.mkdir(parents=True, exist_ok=True)
    is_ours = False
    try:
        with working_in(folder, name):
            is_ours = True
            yield folder
    finally:
        with suppress(OSError):
            if is_ours and all(entry.name == LOCK_FILE for entry in folder.iterdir()):
                (folder / LOCK_FILE).unlink(missing_ok=True)
                for empty in (folder, *made):
                    empty.rmdir()
