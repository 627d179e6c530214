"""SpikeInterface's zarr stores, read without running a codec that could unpickle."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from spikeinterface.core import BaseRecording
from spikeinterface.core.zarrextractors import ZarrRecordingSegment

from xbar_sort.errors import InputError
from xbar_sort.io.reading import reading
from xbar_sort.io.recordings.channels import CHANNEL_PROPERTIES, attach_probes
from xbar_sort.io.streams import add_warning

_PLAIN_CODECS = {
    *("bytes", "transpose", "sharding_indexed", "vlen-utf8"),
    *("blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd", "flac", "wavpack"),
    *("bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("adler32", "crc32", "crc32c", "fletcher32"),
}


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a zarr group, of format 2 or 3."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


class ZarrRecording(BaseRecording):
    """A recording that ``recording.save(format="zarr")`` wrote."""

    def __init__(self, folder_path: str | Path) -> None:
        path = Path(folder_path)
        root = open_zarr(path)
        if "traces_seg0" not in root:
            raise InputError(f"{path} holds no traces; give the recording's zarr folder")
        rate = root.attrs["sampling_frequency"]
        channel_ids = np.array(safe_array(root, "channel_ids")[:].tolist())
        super().__init__(rate, channel_ids, safe_array(root, "traces_seg0").dtype)
        for index in range(root.attrs["num_segments"]):
            traces = safe_array(root, f"traces_seg{index}")
            if traces.shape[1:] != channel_ids.shape:
                raise ValueError(f"segment {index} does not have {channel_ids.size} channels")
            if traces.nchunks_initialized < traces.nchunks:
                fix = "unless the traces are zero there, copy it again"
                add_warning(self, f"{path} lacks chunks of segment {index}, which read as zeros; {fix}")
            self.add_recording_segment(_Segment(traces, path, rate, **_clock(root, index)))
        for key in CHANNEL_PROPERTIES:
            if f"properties/{key}" in root:
                self.set_property(key, np.array(safe_array(root, f"properties/{key}")[:].tolist()))
        if probes := root.attrs.get("probegroup") or root.attrs.get("probe"):
            attach_probes(self, probes)
        self.annotate(is_filtered=bool(root.attrs.get("annotations", {}).get("is_filtered")))
        self._kwargs = {"folder_path": str(path.absolute())}


def _clock(root: Any, segment: int) -> dict[str, Any]:
    """Find a segment's stored timestamps, which stay on disk, or else its start."""
    if f"times_seg{segment}" in root:
        return {"time_vector": safe_array(root, f"times_seg{segment}")}
    start = float(safe_array(root, "t_starts")[segment]) if "t_starts" in root else np.nan
    return {} if np.isnan(start) else {"t_start": start}


class _Segment(ZarrRecordingSegment):
    def __init__(self, traces: Any, path: Path, rate: float, **clock: Any) -> None:
        super().__init__(traces, None, sampling_frequency=rate, **clock)
        self._path = path

    def get_traces(self, *args: Any, **kwargs: Any) -> np.ndarray:
        with reading(self._path, "a zarr recording"):
            return super().get_traces(*args, **kwargs)


def open_zarr(path: Path) -> Any:
    """Open a local zarr group for reading. Take its arrays with `safe_array`."""
    return zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r", use_consolidated=False)


def safe_array(group: Any, name: str) -> Any:
    """Open an array without decoding it, and refuse it unless its codecs can yield only numbers or text."""
    with warnings.catch_warnings():
        # zarr warns that other libraries may not read what SpikeInterface wrote.
        warnings.filterwarnings("ignore", ".* Zarr (V3|version 3) specification")
        array = group[name]
        metadata = array.metadata.to_dict()
    for codec in _codec_names([metadata.get(key) for key in ("codecs", "filters", "compressor")]):
        if codec.removeprefix("numcodecs.") not in _PLAIN_CODECS:
            raise InputError(
                f"{name} in {group.store.root} uses the codec {codec}, which is not known to be safe to run; "
                "save it again with SpikeInterface's default compressor"
            )
    return array


def _codec_names(node: Any) -> Iterator[str]:
    """Yield the name of every codec, also inside shards. Format 2 keeps it in ``id`` and format 3 in ``name``."""
    if isinstance(node, dict):
        yield from (node[key] for key in ("id", "name") if isinstance(node.get(key), str))
        yield from _codec_names(list(node.values()))
    elif isinstance(node, list | tuple):
        for child in node:
            yield from _codec_names(child)
    elif hasattr(node, "codec_id"):
        yield node.codec_id
