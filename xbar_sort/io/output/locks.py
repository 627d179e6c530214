"""Locks that tell other processes which folders a run is using. The system frees those of a run that is killed."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from xbar_sort.errors import InputError

LOCK_FILE = ".lock"


@contextmanager
def working_in(folder: Path, name: object = None) -> Iterator[None]:
    """Keep other runs out of `folder`. If one is there already, raise an ``InputError`` that calls it `name`."""
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise busy_error(name or folder) from None
    try:
        yield
    finally:
        lock.release()


def busy_error(name: object) -> InputError:
    return InputError(f"another run is working in {name}; wait for it, or choose another output folder")


def is_worked_in(folder: Path) -> bool:
    """Tell whether some run, in this process or another, is inside `working_in` for `folder`."""
    try:
        if (folder / LOCK_FILE).is_file():
            with FileLock(folder / LOCK_FILE, timeout=0):
                pass
    except OSError as error:
        return isinstance(error, Timeout)
    return False


@contextmanager
def shared_hold(path: Path) -> Iterator[None]:
    """Mark a file as in use, which any number of runs may do at once. filelock offers only exclusive locks.

    Windows needs no lock, as it refuses to rename the folder of an open file.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            _lock(stack.enter_context(path.open("rb")).fileno(), shared=True)
        yield


def is_held(path: Path) -> bool:
    """Tell whether some run is inside `shared_hold` for `path`."""
    try:
        with path.open("r+b") as file:
            _lock(file.fileno(), shared=False)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _lock(descriptor: int, shared: bool) -> None:
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX | fcntl.LOCK_NB)
