"""SpikeInterface's plain folders and files, read as data.

``spikeinterface.load`` unpickles properties and imports whichever class a folder names, so it is not used.
"""

from dataclasses import asdict
from pathlib import Path

from spikeinterface.core import BaseRecording, BinaryRecordingExtractor

from xbar_sort.io.reading import optional_array, read_json, reading
from xbar_sort.io.recordings.channels import CHANNEL_PROPERTIES, attach_probes
from xbar_sort.io.recordings.clock import ClockedRecording, StoredTimes
from xbar_sort.io.recordings.raw import check_file_size, sample_type


def read_binary_folder(folder: Path) -> BaseRecording:
    """Open the folder that ``recording.save(folder=...)`` wrote, with its probe and its clock."""
    with reading(folder, "a SpikeInterface recording"):
        saved = read_json(folder / "binary.json")["kwargs"]
        num_channels = saved.get("num_channels") or saved["num_chan"]
        dtype = sample_type(saved["dtype"])
        files = [folder / name for name in saved["file_paths"]]
        if saved["time_axis"] != 0:
            raise ValueError("its channels are not interleaved")
        for file in files:
            check_file_size(file, num_channels, dtype, "copy or save it again", saved["file_offset"])
        times = [name and folder / name for name in saved.get("file_timestamps_paths") or []]
        recording = BinaryRecordingExtractor(
            files,
            saved["sampling_frequency"],
            dtype,
            num_channels=num_channels,
            t_starts=saved.get("t_starts") and [start or 0.0 for start in saved["t_starts"]],
            file_timestamps_paths=times or None,
            **{key: saved[key] for key in ("channel_ids", "file_offset")},
            **{key: saved.get(key) for key in ("gain_to_uV", "offset_to_uV", "is_filtered")},
        )
        # Earlier versions of SpikeInterface saved the times as NumPy arrays.
        older = [folder.absolute() / f"times_cached_seg{segment}.npy" for segment in range(len(files))]
        if all(file.is_file() for file in older):
            recording = ClockedRecording(recording, [asdict(StoredTimes(str(file))) for file in older])
        for key in CHANNEL_PROPERTIES:
            values = optional_array(folder / "properties" / f"{key}.npy")
            if values is not None:
                recording.set_property(key, values)
        for name in ("probegroup.json", "probe.json"):
            if (folder / name).is_file():
                attach_probes(recording, read_json(folder / name))
                break
        return recording
