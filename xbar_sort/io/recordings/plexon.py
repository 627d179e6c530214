"""Plexon's ``.plx`` files, through SpikeInterface's extractor with corrections to neo's index of the data blocks."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.extractors.neoextractors import PlexonRecordingExtractor

from xbar_sort.io.streams import add_warning

_CONTINUOUS_BLOCKS = 5


class PlexonRecording(PlexonRecordingExtractor):
    """A ``.plx`` file in microvolts.

    neo 0.14 misplaces blocks that differ in length, reads the last block as zeros, and gives a gain in millivolts
    without saying so.
    """

    def __init__(self, file_path: str | Path, **arguments: Any) -> None:
        super().__init__(file_path, **arguments)
        index = self.neo_reader._data_blocks[_CONTINUOUS_BLOCKS]
        for channel, blocks in index.items():
            # An empty block after the last keeps a read from ending exactly at the end of its final block.
            index[channel] = np.concatenate([blocks, np.zeros(1, blocks.dtype)])
            index[channel]["cumsum"][1:] = np.cumsum(blocks["size"] // 2)
        if not any(self.get_property("physical_unit")):
            self.set_channel_gains(1000 * self.get_channel_gains())
            self.set_property("physical_unit", ["mV"] * self.get_num_channels())

    @classmethod
    def map_to_neo_kwargs(cls, file_path: str | Path) -> dict[str, Any]:
        return {"filename": str(file_path), "progress_bar": False}


def warn_of_pauses(recording: PlexonRecording, path: Path) -> PlexonRecording:
    """Warn if the blocks' timestamps run ahead of their samples, since neo joins the blocks across a pause."""
    reader = recording.neo_reader
    channels = reader.header["signal_channels"]
    channel = int(channels["id"][channels["stream_id"] == recording.stream_id][0])
    blocks = reader._data_blocks[_CONTINUOUS_BLOCKS][channel][:-1]
    on_clock = blocks["timestamp"] * recording.sampling_frequency / reader._global_ssampling_rate
    if np.ptp(on_clock - blocks["cumsum"]) > 1.5:
        add_warning(recording, f"{path} has gaps in its timestamps; spike times count samples, not that clock")
    return recording
