"""Choosing among the signals of one file, and telling the user what was chosen."""

from collections.abc import Collection, Iterable
from pathlib import Path

from spikeinterface.core import BaseRecording

from xbar_sort.errors import InputError, listed

# A slower stream is a field potential or an auxiliary input, and is read only when it is asked for.
SPIKE_BAND_RATE_HZ = 5000

_NOTES = "reading_notes"


def choose_stream(path: Path, names: Collection[str], neural: Collection[str], asked: str | None) -> str:
    """The stream that `asked` names, wholly or by a part that no other has; or else the only neural one."""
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
    others = listed(other for other in names if other != name)
    add_note(
        recording,
        f"{form}: reading {name}, {recording.get_num_samples(0):,} samples of {recording.get_num_channels()} "
        f"channels at {recording.sampling_frequency:g} Hz" + (f"; not reading {others}" if others else ""),
    )


def add_note(recording: BaseRecording, note: str) -> None:
    recording.annotate(**{_NOTES: [*reading_notes(recording), note]})


def reading_notes(recording: BaseRecording) -> list[str]:
    """What was chosen when the recording was opened, for the user to check."""
    return list(recording.get_annotation(_NOTES) or [])
