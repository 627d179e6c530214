"""What the package raises and warns of when the user's input is at fault."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the fix."""


class XbarWarning(UserWarning):
    """The run went on, but its figures need a second look."""


def listed(items: Iterable[object], most: int = 10) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
