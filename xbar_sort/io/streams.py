"""Choosing among the signals of one file, and telling the user what was chosen."""

import inspect
import logging
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path

from spikeinterface.core import BaseRecording

from xbar_sort.errors import InputError, XbarWarning, listed

# A slower stream is a field potential or an auxiliary input, and is read only when it is asked for.
SPIKE_BAND_RATE_HZ = 5000

_NOTES, _WARNINGS = "reading_notes", "reading_warnings"
_LOG = logging.getLogger(__name__)


def choose_stream(path: Path, names: Collection[str], neural: Collection[str], asked: str | None) -> str:
    """Pick one of a file's streams.

    `asked` may be a whole name, or a part that only one name has. With none asked for, there must be exactly one
    stream in `neural`, the streams that could hold spikes.
    """
    if not names:
        raise InputError(f"{path} holds no continuous traces; is it the right file?")
    if asked is None:
        if len(neural) == 1:
            return next(iter(neural))
        cause = "several streams that could hold" if neural else "no stream that plainly holds"
        raise InputError(f"{path} has {cause} the spikes; choose with --stream: {listed(neural or names)}")
    if asked in names:
        return asked
    for pool in (neural, names):
        matching = [name for name in pool if asked.lower() in name.lower()]
        if len(matching) == 1:
            return matching[0]
    raise InputError(f"--stream {asked} names no single stream of {path}; choose from {listed(names)}")


def note_stream(recording: BaseRecording, form: str, name: str, names: Iterable[str]) -> None:
    """Note which stream was read, with its size and rate, and which others were not."""
    others = listed(other for other in names if other != name)
    add_note(
        recording,
        f"{form}: reading {name}, {recording.get_num_samples(0):,} samples of {recording.get_num_channels()} "
        f"channels at {recording.sampling_frequency:g} Hz" + (f"; not reading {others}" if others else ""),
    )


def add_note(recording: BaseRecording, note: str) -> None:
    """Record a choice that the reader made. The command line prints it, and Python logs it at the level INFO."""
    _LOG.info(note)
    recording.annotate(**{_NOTES: [*reading_notes(recording), note]})


def add_warning(recording: BaseRecording, message: str) -> None:
    """Issue an ``XbarWarning`` from the caller's own line, and keep its text with the recording."""
    recording.annotate(**{_WARNINGS: [*reading_warnings(recording), message]})
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("xbar_sort."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XbarWarning, stacklevel=level)


def reading_notes(recording: BaseRecording) -> list[str]:
    """List the choices that were made when the recording was opened, for the user to check."""
    return list(recording.get_annotation(_NOTES) or [])


def reading_warnings(recording: BaseRecording) -> list[str]:
    """List the warnings that were issued when the recording was opened, so that a result can repeat them."""
    return list(recording.get_annotation(_WARNINGS) or [])
