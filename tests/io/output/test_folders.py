from pathlib import Path

import pytest

from xbar_sort.errors import InputError
from xbar_sort.io.output.folders import check_new_folder, new_folder, reserved_folder
from xbar_sort.io.output.locks import working_in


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


def test_a_failed_rename_puts_the_old_folder_back_and_keeps_the_new(old, monkeypatch):
    rename = Path.rename

    def fail_on_draft(source, target):
        if "draft" in source.name and target == old:
            raise OSError("in use")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_on_draft)
    with pytest.raises(InputError, match="out-2"):
        write(old, "new", overwrite=True)
    assert [path.read_text() for path in sorted(old.parent.glob("*/part/file"))] == ["old", "new"]
    assert len(list(old.parent.iterdir())) == 2


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("intruder", ["notes", "file", "output"])
def test_whatever_appears_meanwhile_is_kept_and_so_is_the_run(tmp_path, overwrite, intruder):
    out = tmp_path / "out"
    write(tmp_path / "other", "theirs")
    (tmp_path / "out-2").mkdir()
    with reserved_folder(out, overwrite):
        {"notes": tmp_path / "other/part", "file": tmp_path / "other/part/file", "output": tmp_path / "other"}[
            intruder
        ].rename(out)
        with pytest.raises(InputError, match=r"whole in .*out-3"):
            write(out, "ours")
    assert (tmp_path / "out-3/part/file").read_text() == "ours"
    assert next(path for path in (out, *out.rglob("file")) if path.is_file()).read_text() == "theirs"


def test_an_empty_folder_that_appears_meanwhile_is_filled(tmp_path):
    with reserved_folder(tmp_path / "out"):
        (tmp_path / "out").mkdir()
        write(tmp_path / "out", "ours")
    assert (tmp_path / "out/part/file").read_text() == "ours"


def test_a_failed_run_leaves_no_parent_folders(tmp_path):
    with pytest.raises(KeyboardInterrupt), new_folder(tmp_path / "a/b/out"):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_never_replaces_a_folder_that_a_run_works_in_or_reads(tmp_path):
    sweep = tmp_path / "sweep"
    with new_folder(sweep) as draft:
        (draft / ".lock").touch()
        write(draft / "data", "traces")
    with working_in(sweep):
        for folder in (sweep, sweep / "data"):
            with pytest.raises(InputError, match="another run is working"):
                check_new_folder(folder, True)
    with reserved_folder(tmp_path / "out", inputs=[sweep / "data/part/file"]):
        for folder in (sweep, sweep / "data"):
            with pytest.raises(InputError, match="another run is reading"):
                check_new_folder(folder, True)
    write(sweep, "new", overwrite=True)
    assert not (sweep / "data").exists()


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
