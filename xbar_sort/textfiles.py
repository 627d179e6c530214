"""Reading the text files that users type, however their editor saved them."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from xbar_sort.errors import InputError

MAX_TOML_BYTES = 1_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes, name: str) -> str:
    """Decode UTF-8, or what a byte-order mark declares, and end every line with a line feed."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{name} is binary, or UTF-16 with no byte-order mark; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file of at most ``MAX_TOML_BYTES``."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > MAX_TOML_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TOML_BYTES:,} bytes; is it the right file?")
    try:
        return tomllib.loads(decode_text(data, str(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}; write lines as key = value") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply; is it the right file?") from None


def check_format_version(version: object, newest: int, name: object) -> None:
    """Refuse a file or folder called ``name`` if this release, which reads up to ``newest``, cannot read it."""
    if type(version) is not int or version < 1:
        raise InputError(f"{name} has format_version {version!r:.60}; write format_version = {newest}")
    if version > newest:
        raise InputError(f"{name} has format_version {version}, but this release reads {newest}; upgrade xbar-sort")


def guess_delimiter(text: str) -> str:
    """Return the mark between the fields of a table whose ``text``, or header, holds no decimal commas."""
    return next((mark for mark in "\t;," if mark in text), " ")
