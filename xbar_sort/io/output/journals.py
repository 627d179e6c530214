"""Files with one JSON record on each line, which lose at most the record being written when a run is killed."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any


def append_record(path: Path, record: Mapping[str, Any]) -> None:
    """Add a record, and return once it is on the disk."""
    with path.open("a+b") as journal:
        journal.seek(max(journal.tell() - 1, 0))
        cut_short = journal.read(1) not in (b"", b"\n")
        journal.write(b"\n" * cut_short + json.dumps(record).encode() + b"\n")
        journal.flush()
        os.fsync(journal.fileno())


def read_records(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the records in order, passing over any line that a crash cut short. A missing file has none."""
    with suppress(FileNotFoundError), path.open("rb") as journal:
        for line in journal:
            try:
                record = json.loads(line)
            except ValueError:
                continue
            if isinstance(record, dict):
                yield record
