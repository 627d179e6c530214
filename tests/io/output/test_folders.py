from pathlib import Path

import pytest

from xbar_sort.errors import InputError
from xbar_sort.io.output.folders import check_new_folder, new_folder


def write(folder, text, overwrite=False):
    with new_folder(folder, overwrite) as draft:
        (draft / "part").mkdir()
        (draft / "part" / "file").write_text(text)


@pytest.fixture
def old(tmp_path):
    write(tmp_path / "out", "old")
    return tmp_path / "out"


def test_replaces_only_when_asked(old):
    with pytest.raises(InputError, match="--overwrite"):
        write(old, "new")
    assert (old / "part/file").read_text() == "old"
    (old / ".DS_Store").touch()
    write(old, "new", overwrite=True)
    assert (old / "part/file").read_text() == "new"
    assert list(old.parent.iterdir()) == [old]


def test_an_interruption_leaves_the_old_folder_whole(old):
    with pytest.raises(KeyboardInterrupt), new_folder(old, True) as draft:
        (draft / "half").touch()
        raise KeyboardInterrupt
    assert (old / "part/file").read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_failed_rename_puts_the_old_folder_back(old, monkeypatch):
    rename = Path.rename

    def fail_on_draft(source, target):
        if "draft" in source.name:
            raise OSError("disk full")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_on_draft)
    with pytest.raises(OSError, match="disk full"):
        write(old, "new", overwrite=True)
    assert (old / "part/file").read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_folder_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(InputError, match="already exists"), new_folder(tmp_path / "out"):
        write(tmp_path / "out", "first")
    assert (tmp_path / "out/part/file").read_text() == "first"


def test_never_replaces_what_it_did_not_write(old, tmp_path):
    with pytest.raises(InputError, match="did not write"):
        check_new_folder(tmp_path, True)
    (old / "part" / "notes.txt").touch()
    with pytest.raises(InputError, match=r"part/notes\.txt"):
        check_new_folder(old, True)


def test_never_replaces_its_input_or_the_working_directory(old, tmp_path, monkeypatch):
    (tmp_path / "link").symlink_to(old / "part")
    with pytest.raises(InputError, match="holds the input"):
        check_new_folder(old, True, inputs=[tmp_path / "link"])
    monkeypatch.chdir(old)
    with pytest.raises(InputError, match="working directory"):
        check_new_folder(".", True)


@pytest.mark.parametrize("name", ["part/file", "part/file/below"])
def test_a_file_in_the_way_is_named(old, name):
    with pytest.raises(InputError, match="file is a file"):
        check_new_folder(old / name, True)
