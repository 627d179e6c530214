"""What the readers share: one-line errors for missing and damaged files."""

import importlib.util
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from xbar_sort.errors import InputError
from xbar_sort.io.limits import MAX_TEXT_BYTES
from xbar_sort.textfiles import decode_text, plain_syntax

_ASSIGNMENT = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*([\[(].*(?:\n(?![ \t]*\w+[ \t]*=).*)*|.*)", re.MULTILINE)


def existing_path(path: str | Path) -> Path:
    """Return `path` as a ``Path``, after checking that it exists and is not a pickle."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if path.suffix.lower() in (".pkl", ".pickle"):
        raise InputError(
            f"{path} is a pickle, which can run code and is never loaded; "
            "save the object as a SpikeInterface folder or zarr"
        )
    return path


def require_package(name: str, path: Path) -> None:
    """Raise ``InputError`` unless the optional package `name`, which reads `path`, is installed."""
    if importlib.util.find_spec(name) is None:
        raise InputError(f"reading {path} needs the package {name}; install it with: pip install {name}")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an ``InputError`` that names the file."""
    try:
        yield
    except (InputError, Warning):
        raise
    except ModuleNotFoundError as error:
        raise InputError(f"reading {path} needs the package {error.name}; install it with pip") from error
    # h5py, zarr, zipfile and SpikeInterface's assertions have no narrower base in common.
    except Exception as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise InputError(
            f"cannot read {path} as {kind}: {' '.join(cause.split())}; if damaged, copy or save it again"
        ) from error


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON file that holds an object. Typographic spaces and quotes are forgiven."""
    with reading(path, "JSON"):
        text = decode_text(path.read_bytes(), str(path))
        try:
            content = json.loads(text)
        except json.JSONDecodeError:
            content = json.loads(plain_syntax(text))
        if not isinstance(content, dict):
            raise ValueError("it holds no object")
    return content


def read_array(path: Path) -> np.ndarray:
    """Load a ``.npy`` file. One that holds pickled objects is refused."""
    with reading(path, "a NumPy array"):
        return np.load(path, allow_pickle=False)


def optional_array(path: Path) -> np.ndarray | None:
    """Load a ``.npy`` file, or return None if there is none or it holds pickled objects."""
    try:
        return np.load(path, allow_pickle=False) if path.is_file() else None
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    return None


def read_loose_text(path: Path) -> str:
    """Read a small text file, whose comments may be in any code page."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TEXT_BYTES:,} bytes; is it the right file?")
    return decode_text(path.read_bytes(), str(path))


def read_assignments(path: Path) -> dict[str, str]:
    """Read the lines of the form ``name = value``, leaving each value as text. A list may span several lines."""
    return {name: value.strip() for name, value in _ASSIGNMENT.findall(plain_syntax(read_loose_text(path)))}
