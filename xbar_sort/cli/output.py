"""Plain text for the terminal. Users' text is never taken for markup."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import typer

_SPELLINGS = {"µ": "u", "μ": "u", "×": "x", "−": "-", "–": "-", "±": "+-", "σ": "sigma", "Ω": "ohm"}
_ERROR_HANDLER = "xbar_sort_spelling"


@contextmanager
def any_code_page() -> Iterator[None]:
    """Print "uW" and "mm2" where the output's encoding lacks the signs, as redirected output on Windows can."""
    codecs.register_error(_ERROR_HANDLER, _spell)
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(_handle_errors, stream, stream.errors)
                _handle_errors(stream, _ERROR_HANDLER)
        yield


def _handle_errors(stream: io.TextIOWrapper, handler: str | None) -> None:
    with suppress(OSError, ValueError):  # a pipe or a file that was closed
        stream.reconfigure(errors=handler)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    plain = _SPELLINGS.get(letter, unicodedata.normalize("NFKC", letter))
    return plain.encode("ascii", "backslashreplace").decode(), error.start + 1


def one_line(value: object) -> str:
    """Turn `value` into text, with a space in place of each line break or terminal control code."""
    return "".join(letter if letter.isprintable() else " " for letter in str(value)).strip()


def echo_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table with its first column aligned left, and the others right."""
    lines = [[one_line(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *others in lines:
        typer.echo("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]))
