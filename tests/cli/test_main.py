import errno
import io
import subprocess
import sys
import warnings
from importlib.metadata import version

import pytest

from xbar_sort.cli.output import any_code_page
from xbar_sort.errors import InputError, XbarWarning


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "xbar_sort.cli", "--help"], capture_output=True, text=True
    )
    assert all(name in run.stdout for name in ("demo", "sort", "dataset", "fit-device"))
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "torch", "spikeinterface"}


def test_version(command):
    assert command("--version")[:2] == (0, f"xbar-sort {version('xbar-sort')}\n")


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    ("error", "line"),
    [
        (InputError("[red]a[/b]\n\x1bb"), "error: [red]a[/b]  b"),
        (OSError(errno.ENOSPC, "No space left"), f"error: [Errno {errno.ENOSPC}] No space left"),
    ],
)
def test_errors_and_warnings_are_one_plain_line(command, monkeypatch, tmp_path, error, line):
    def fail(*arguments):
        warnings.warn("mind\n[this]", XbarWarning, stacklevel=1)
        raise error

    monkeypatch.setattr("xbar_sort.io.datasets.folder.make_dataset", fail)
    assert command("dataset", "demo", "--out", tmp_path / "set") == (1, "", f"warning: mind [this]\n{line}\n")


@pytest.mark.parametrize("encoding", ["gbk", "cp932", "cp1251"])
def test_signs_that_the_code_page_lacks_are_spelt_out(monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    with any_code_page():
        print("3 µW, 2 mm², ก", flush=True)
    micro = "µ" if encoding == "cp1251" else "u"
    assert stream.buffer.getvalue().decode(encoding).strip() == f"3 {micro}W, 2 mm2, \\u0e01"
    assert stream.errors == "strict"
