"""Traces compressed by mtscomp: a ``.cbin`` file of chunks, and a ``.ch`` file that describes them."""

from pathlib import Path

from spikeinterface.core import BaseRecording
from spikeinterface.extractors.cbin_ibl import CBinIblRecordingSegment

from xbar_sort.errors import InputError
from xbar_sort.io.reading import require_package
from xbar_sort.io.streams import note_stream


def read_compressed(path: Path) -> BaseRecording:
    """Open a ``.cbin`` file that has no SpikeGLX ``.meta`` file to describe its channels."""
    recording = CompressedRecording(path.with_suffix(".cbin") if path.suffix == ".ch" else path)
    note_stream(recording, "mtscomp", f"{path.name}, with any sync channel", [])
    return recording


class CompressedRecording(BaseRecording):
    """Every channel of a ``.cbin`` file, decompressed by mtscomp as it is read.

    SpikeInterface's own extractor needs a ``.meta`` file, one sync word and one of a few kinds of probe.
    """

    def __init__(self, file_path: str | Path, sampling_frequency: float | None = None) -> None:
        path = Path(file_path).absolute()
        require_package("mtscomp", path)
        import mtscomp

        index = path.with_suffix(".ch")
        if not index.is_file():
            raise InputError(f"{path} cannot be decompressed without {index.name}; copy that beside it")
        reader = mtscomp.Reader()
        reader.open(path, index)
        size, expected = path.stat().st_size, reader.chunk_offsets[-1]
        if size < expected:
            raise InputError(f"{path} has {size:,} bytes and {index.name} says {expected:,}; copy it again")
        rate = sampling_frequency or float(reader.sample_rate)
        super().__init__(rate, list(range(reader.n_channels)), reader.dtype)
        self.add_recording_segment(CBinIblRecordingSegment(reader, rate, load_sync_channel=True))
        self._kwargs = {"file_path": str(path), "sampling_frequency": sampling_frequency}
