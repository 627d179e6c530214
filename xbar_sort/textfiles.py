"""Reading the text files that users type, however their editor saved them."""

import codecs
import re
import tomllib
import unicodedata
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
# Python's "surrogateescape" turns a byte that is not UTF-8 into the code point 0xDC00 + byte.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}

# The soft hyphen is left alone: text copied from a PDF can have it for a minus sign.
_INVISIBLE = dict.fromkeys([0x1A, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF])
_LOOKALIKES = {
    **_INVISIBLE,
    **dict.fromkeys([0x200C, 0x200D]),
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
    **dict.fromkeys([*range(0x2010, 0x2015), 0x2212], "-"),
    **dict.fromkeys([0x2018, 0x2019, 0x201A], "'"),
    **dict.fromkeys([0x201C, 0x201D, 0x201E], '"'),
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # Full-width ASCII.
}
_TOKEN = re.compile(
    r"""(?P<kept>\#.* | "{3}(?s:\\.|[^\\])*?"{3,5} | '{3}(?s:.)*?'{3,5} | "(?:\\.|[^"\\\n])*" | '[^'\n]*')
    | ["\u201c-\u201e] (?P<double>[^"\u201c-\u201e\n]*) ["\u201c-\u201e]
    | ['\u2018-\u201a] (?P<single>(?:[^'\u2018-\u201a\n]|(?<=\w)\u2019(?=\w))*) ['\u2018-\u201a]
    | [^ -~\n\t]""",
    re.VERBOSE,
)


def decode_text(data: bytes, name: str) -> str:
    """Decode a text file's bytes, and end every line with a line feed.

    The encoding is the one that a byte-order mark declares, or else UTF-8. A byte that is not valid UTF-8 is read as
    Windows-1252, in which Western spreadsheets and older editors save. Results and programs store a checksum of this
    text, so no character is tidied here; `plain_characters` and `plain_syntax` do that.
    """
    if encoding := next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{name} is damaged {encoding.upper()} text; save the file as UTF-8") from None
    else:
        text = data.decode("utf-8-sig", "surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise InputError(f"{name} is binary, or UTF-16 with no byte-order mark; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_characters(text: str) -> str:
    """Replace typographic spaces, dashes and quotes with the ASCII that they look like, and drop invisible marks."""
    return text.translate(_LOOKALIKES)


def plain_syntax(text: str) -> str:
    """Apply `plain_characters` to TOML, JSON or Python source, except inside its strings and comments.

    A string may be a path that really has a dash or a curly apostrophe, so it loses only its invisible marks.
    """

    def plain(token: re.Match[str]) -> str:
        if token["double"] is not None:
            return f'"{token["double"]}"'
        if token["single"] is not None:
            return f"'{token['single']}'"
        return token["kept"] or plain_characters(token[0])

    return _TOKEN.sub(plain, text.translate(_INVISIBLE))


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file of at most ``MAX_TOML_BYTES``, which may have been pasted from a web page or a paper."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > MAX_TOML_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TOML_BYTES:,} bytes; is it the right file?")
    text = plain_syntax(decode_text(data, str(path)))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}; {_toml_fix(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply; is it the right file?") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{path} has a number with thousands of digits; is it the right file?") from None


def _toml_fix(text: str, error: str) -> str:
    """Advise on a syntax error, naming the character at fault if it may be hard to see."""
    if "Unescaped" in error or "hex value" in error:
        return "write a Windows path in single quotes"
    if place := re.search(r"line (\d+), column (\d+)", error):
        rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :].partition("#")[0]
        if odd := re.search(r"[^ -~\t]", rest):
            name = unicodedata.name(odd[0], "control character").lower()
            return f"remove or retype its {name} (U+{ord(odd[0]):04X})"
    return "write lines as key = value"


def check_format_version(version: object, newest: int, name: object) -> None:
    """Refuse the file or folder ``name`` unless its format version is a whole number from 1 to ``newest``."""
    if type(version) is not int or version < 1:
        raise InputError(f"{name} has format_version {version!r:.60}; write format_version = {newest}")
    if version > newest:
        raise InputError(f"{name} has format_version {version}, but this release reads {newest}; upgrade xbar-sort")


def guess_delimiter(text: str) -> str:
    """Return the mark between the fields of a table whose ``text``, or header, holds no decimal commas."""
    return next((mark for mark in "\t;," if mark in text), " ")
