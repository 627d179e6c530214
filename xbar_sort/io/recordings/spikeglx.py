"""Choosing the files of a SpikeGLX run that make up one recording, each sample once and from the same electrodes."""

from itertools import combinations
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, append_recordings

from xbar_sort.errors import InputError, listed
from xbar_sort.io.recordings.spikeglx_files import SpikeGlxFile, samples_beside
from xbar_sort.io.streams import add_note, add_warning, choose_stream, note_stream


def read_spikeglx(path: Path, stream: str | None) -> BaseRecording:
    """Open one ``.bin``, ``.cbin`` or ``.meta`` file, or a run's folder, whose gates and triggers become segments."""
    files = [SpikeGlxFile.described(file) for file in _sample_files(path)]
    names = sorted({name for file in files for name in file.streams})
    name = choose_stream(path, names, [name for name in names if name.endswith(".ap")], stream)
    files = [file for file in files if name in file.streams]
    if len(runs := sorted({file.run for file in files})) > 1:
        raise InputError(f"{path} holds several runs ({listed(runs)}); give the folder or the .bin file of one")
    files.sort(key=lambda file: (file.gate, file.trigger or 0))
    kept = _each_sample_once(path, files)
    parts = [file.open(name) for file in kept]
    for file, part in zip(kept[1:], parts[1:], strict=True):
        if difference := _difference(kept[0], parts[0], file, part):
            raise InputError(
                f"{kept[0].path.name} and {file.path.name} in {path} have different {difference}, so they are not "
                "one recording; give the folder or the .bin file of one gate"
            )
    recording = parts[0] if len(parts) == 1 else append_recordings(parts)
    note_stream(recording, "SpikeGLX", name, names)
    if len(kept) > 1:
        add_note(recording, f"each file is a segment: {listed(file.path.name for file in kept)}")
    if left_out := [file.path.name for file in files if file not in kept]:
        add_note(recording, f"not reading {listed(left_out)}, which CatGT has joined into its tcat file")
    if len({file.trigger is None for file in kept}) > 1:
        add_warning(
            recording,
            f"only some gates in {path} have been through CatGT, so its segments may be filtered differently; "
            "give one file, or run CatGT on all",
        )
    return recording


def _sample_files(path: Path) -> list[Path]:
    if path.is_dir():
        # macOS leaves a "._" file beside each file that it copies to another file system.
        metas = sorted(meta for meta in path.rglob("*.meta") if not meta.name.startswith("._"))
        return [file for file in map(samples_beside, metas) if file]
    file = samples_beside(path) if path.suffix.lower() == ".meta" else path
    if file is None:
        raise InputError(f"{path} has no .bin or .cbin file beside it; copy that too")
    if not file.with_suffix(".meta").is_file():
        raise InputError(f"{path} has no .meta file beside it; copy that too")
    return [file]


def _each_sample_once(folder: Path, files: list[SpikeGlxFile]) -> list[SpikeGlxFile]:
    """Leave out the files that CatGT has joined into another, and refuse any other overlap."""
    joined = [file for file in files if file.trigger is None]
    kept = [file for file in files if file in joined or not any(_covers(cat, file) for cat in joined)]
    for first, second in combinations(kept, 2):
        if (first.gate, first.trigger) == (second.gate, second.trigger) or _may_overlap(first, second, files):
            raise InputError(
                f"{first.path} and {second.path} may hold the same samples, so {folder} is not one recording; "
                "give one of those files, or a folder that holds only one of them"
            )
    return kept


def _covers(joined: SpikeGlxFile, file: SpikeGlxFile) -> bool:
    """Tell whether `file` is among the gates and triggers that CatGT says it put into `joined`."""
    gates = [int(value) for value in joined.meta.get("catGVals", str(joined.gate)).split(",")]
    triggers = [int(value) for value in joined.meta["catTVals"].split(",")] if "catTVals" in joined.meta else None
    in_triggers = triggers is None or file.trigger is None or min(triggers) <= file.trigger <= max(triggers)
    return min(gates) <= file.gate <= max(gates) and in_triggers


def _may_overlap(first: SpikeGlxFile, later: SpikeGlxFile, files: list[SpikeGlxFile]) -> bool:
    if first.trigger is not None or ("catGVals" in first.meta and not _covers(first, later)):
        return False
    if _covers(first, later):
        return True
    # A joined file is named for its first gate. If it is longer than that gate, it may hold later ones.
    own = sum(_size(file) for file in files if file.gate == first.gate and file.trigger is not None)
    return _size(first) > own if own else later.trigger is not None


def _size(file: SpikeGlxFile) -> int:
    return int(file.meta.get("fileSizeBytes", file.path.stat().st_size))


def _difference(file: SpikeGlxFile, part: BaseRecording, other_file: SpikeGlxFile, other: BaseRecording) -> str:
    """Name what keeps two files from being segments of one recording, or return an empty text."""
    if file.meta.get("imDatPrb_sn") != other_file.meta.get("imDatPrb_sn"):
        return "probes"
    if not np.array_equal(part.channel_ids, other.channel_ids):
        return "saved channels"
    if part.has_probe() and not np.array_equal(part.get_channel_locations(), other.get_channel_locations()):
        return "electrodes (another bank or shank)"
    if not np.array_equal(part.get_channel_gains(), other.get_channel_gains()):
        return "gains"
    return "" if part.sampling_frequency == other.sampling_frequency else "sampling rates"
