import errno
import os
import tempfile
from pathlib import Path

import pytest

from xbar_sort import caches

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the folders and their permissions are POSIX's")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The only folder that can be written to. Permissions would not stop root, so the probes are replaced."""
    usual, folder = tempfile.TemporaryFile, tmp_path / "scratch"

    def read_only(dir):
        if not Path(dir).is_relative_to(folder):
            raise OSError(errno.EROFS, "Read-only file system")
        return usual(dir=dir)

    folder.mkdir()
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "home")})
    monkeypatch.setattr(tempfile, "TemporaryFile", read_only)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(caches, "_private_folder", caches._private_folder.__wrapped__)
    monkeypatch.delitem(caches.sys.modules, "numba", raising=False)
    return folder


def test_a_read_only_install_and_home_give_a_private_cache(scratch):
    caches.find_cache_folders()
    folder = Path(os.environ["NUMBA_CACHE_DIR"]).parent
    assert folder.parent == scratch and not folder.stat().st_mode & 0o077


def test_a_folder_that_others_can_write_to_is_not_used(scratch):
    shared = scratch / f"xbar-sort-cache-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    caches.find_cache_folders()
    assert Path(os.environ["NUMBA_CACHE_DIR"]).parent != shared


def test_the_users_own_choice_stands(scratch):
    os.environ["NUMBA_CACHE_DIR"] = str(scratch / "mine")
    caches.find_cache_folders()
    assert os.environ["NUMBA_CACHE_DIR"] == str(scratch / "mine")
