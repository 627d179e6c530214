"""Finding numba and Matplotlib a place for their caches where the installation and the home folder are read-only.

numba refuses to define a cached function that it could not store, so without this no sort could be imported in a
typical container. Both libraries are told through the environment, which worker processes inherit.
"""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def find_cache_folders() -> None:
    """Point each library at a private temporary folder, if it can write to none of its usual ones."""
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (pathlib raises for a user with no home)
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    per_user = {"win32": home / "AppData/Local", "darwin": home / "Library/Caches"}.get(sys.platform, cache_home)
    usual = (os.environ.get("NUMBA_CACHE_DIR"), Path(__file__).with_name("__pycache__"), per_user / "numba")
    if not any(folder and _takes_files(Path(folder)) for folder in usual) and (spare := _private_folder()):
        os.environ["NUMBA_CACHE_DIR"] = str(spare / "numba")
        if "numba" in sys.modules:
            sys.modules["numba"].config.reload_config()
    # Matplotlib copes alone, but with a warning, and lists the fonts again at every start.
    if "MPLCONFIGDIR" not in os.environ and not os.access(home, os.W_OK) and (spare := _private_folder()):
        config_home = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
        if not all(os.access(folder, os.W_OK) for folder in (cache_home, config_home)):
            os.environ["MPLCONFIGDIR"] = str(spare / "matplotlib")


def _takes_files(folder: Path) -> bool:
    try:
        if not folder.is_absolute() and folder.parts[:1] == ("~",):
            return False
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _private_folder() -> Path | None:
    """Return a folder that only this user can write to, as numba runs the code that it finds in its cache."""
    with suppress(OSError):
        if sys.platform != "win32":
            folder = Path(tempfile.gettempdir(), f"xbar-sort-cache-{os.getuid()}")
            folder.mkdir(mode=0o700, exist_ok=True)
            status = folder.lstat()
            is_private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077
            if is_private and _takes_files(folder):
                return folder
    # A container with a read-only root may have no /tmp to write to, but has shared memory.
    for parent in (None, "/dev/shm"):
        with suppress(OSError):
            name = tempfile.mkdtemp(prefix="xbar-sort-cache-", dir=parent)
            atexit.register(shutil.rmtree, name, ignore_errors=True)
            return Path(name)
    return None
