"""One SpikeGLX binary file and the ``.meta`` file that describes it.

probeinterface gives the geometry and the gains. neo's reader is not used for the samples, because it opens whole
folders, assumes one sync word, and cannot read the gains of an NP1110 probe.
"""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np
import probeinterface
from neo.rawio import spikeglxrawio
from spikeinterface.core import BaseRecording, BinaryRecordingExtractor
from spikeinterface.extractors.neuropixels_utils import get_neuropixels_sample_shifts_from_probe

from xbar_sort.errors import InputError
from xbar_sort.io.reading import read_loose_text, reading
from xbar_sort.io.recordings.clock import ClockedRecording
from xbar_sort.io.recordings.compressed import CompressedRecording
from xbar_sort.io.recordings.raw import check_file_size

SYNC = "-SYNC"

_NAME = re.compile(
    r"(?P<run>.*?)(?:_g(?P<gate>\d+)_t(?P<trigger>\d+|cat))?(?:\.exported)?"
    r"\.(?P<stream>imec\d*\.(?:ap|lf)|nidq|obx\d*)\b.*"
)
_INT16 = np.dtype(np.int16)
_TRUNCATED = "it is truncated, so copy it again"


def samples_beside(meta_file: Path) -> Path | None:
    """Find the ``.bin`` file that a ``.meta`` file describes, or else its compressed copy."""
    return next((file for file in map(meta_file.with_suffix, (".bin", ".cbin")) if file.is_file()), None)


@dataclass(frozen=True)
class SpikeGlxFile:
    """A file's place in its run. `trigger` is None for a file that CatGT joined from several."""

    path: Path
    meta: dict[str, str]
    run: str
    gate: int
    trigger: int | None
    stream: str

    @classmethod
    def described(cls, path: Path) -> "SpikeGlxFile":
        """Read the ``.meta`` file beside `path`. If the file was renamed, its place comes from the name in there."""
        lines = (line.partition("=") for line in read_loose_text(path.with_suffix(".meta")).split("\n"))
        meta = {key.strip().lstrip("~"): value.strip() for key, _, value in lines if value}
        names = (path.name, PureWindowsPath(meta.get("fileName", "")).name)
        matches = sorted(filter(None, map(_NAME.fullmatch, names)), key=lambda match: match["gate"] is None)
        if not matches or "nSavedChans" not in meta:
            raise InputError(
                f"{path.with_suffix('.meta')} is not a whole SpikeGLX header; copy it again, or read {path.name} as "
                "raw with --sampling-rate, --num-channels and --dtype"
            )
        parts = matches[0]
        trigger = None if parts["trigger"] == "cat" else int(parts["trigger"] or 0)
        return cls(path, meta, parts["run"], int(parts["gate"] or 0), trigger, parts["stream"])

    @property
    def streams(self) -> list[str]:
        """The names under which its channels can be read: the signals, and the sync words if any were saved."""
        has_sync = "(SY" in self.meta.get("snsChanMap", "")
        return [self.stream, self.stream + SYNC] if has_sync else [self.stream]

    def open(self, stream: str) -> BaseRecording:
        """Open the channels of one of `streams`, on the clock of the run."""
        with reading(self.path, "a SpikeGLX recording"):
            names = np.array(re.findall(r"\((\w+);", self.meta["snsChanMap"]))
            count = int(self.meta["nSavedChans"])
            if len(names) != count:
                names = names[_saved_channels(self.meta)]
            if len(names) != count:
                raise ValueError(f"its .meta file names {len(names)} channels, and nSavedChans is {count}")
            rate = float(self.meta[{"im": "imSampRate", "ni": "niSampRate", "ob": "obSampRate"}[self.stream[:2]]])
            chosen = np.flatnonzero(np.char.startswith(names, "SY") == stream.endswith(SYNC))
            recording = ClockedRecording(self._samples(rate, count), [int(self.meta.get("firstSample", 0)) / rate])
            recording = recording.select_channels(chosen).rename_channels(
                [f"{self.stream}#{name}" for name in names[chosen]]
            )
            recording.set_property("channel_name", names[chosen])
            recording.set_channel_offsets(0.0)
            if stream.endswith(SYNC):
                recording.set_channel_gains(1.0)
            elif self.stream.startswith("imec"):
                self._describe_probe(recording, names[chosen])
            else:
                header = spikeglxrawio.read_meta_file(self.path.with_suffix(".meta"))
                volts = spikeglxrawio.extract_stream_info(self.path.with_suffix(".meta"), header)["channel_gains"]
                recording.set_channel_gains(1e6 * volts[chosen])
        return recording

    def _samples(self, rate: float, count: int) -> BaseRecording:
        if self.path.suffix.lower() == ".cbin":
            recording = CompressedRecording(self.path, rate)
            if recording.get_num_channels() != count:
                raise ValueError(f"it has {recording.get_num_channels()} channels, and its .meta file says {count}")
            return recording
        size, stated = self.path.stat().st_size, int(self.meta.get("fileSizeBytes", 0))
        if size < stated:
            raise InputError(
                f"{self.path} has {size:,} bytes and its .meta file says {stated:,}; "
                f"{_TRUNCATED}, or correct fileSizeBytes if it was cut on purpose"
            )
        check_file_size(self.path, count, _INT16, _TRUNCATED)
        return BinaryRecordingExtractor([self.path], rate, _INT16, num_channels=count)

    def _describe_probe(self, recording: BaseRecording, names: np.ndarray) -> None:
        """Set the geometry, shanks and gains of the saved channels, whose names are such as AP17 or LF17."""
        probe, band = self._probe(names), self.stream[-2:]
        recording.set_probe(probe, group_mode="auto" if probe.shank_ids is None else "by_shank")
        if (shifts := get_neuropixels_sample_shifts_from_probe(probe)) is not None:
            recording.set_property("inter_sample_shift", shifts)
        gains = probe.contact_annotations.get(f"{band}_gains")
        if gains is None:
            # A probe with one band has only an AP gain, though CatGT can filter an LF file out of it.
            band = band if probe.annotations.get("lf_sample_frequency_hz") else "ap"
            gains = float(self.meta.get(f"imChan0{band}Gain") or probe.annotations[f"{band}_gain"])
        max_int = int(self.meta.get("imMaxInt", 2 ** (int(probe.annotations["adc_bit_depth"]) - 1)))
        recording.set_channel_gains(1e6 * float(self.meta["imAiRangeMax"]) / max_int / gains * np.ones(len(names)))

    def _probe(self, names: np.ndarray) -> probeinterface.Probe:
        """Have probeinterface read an ASCII copy of the header, in which LF channels are numbered like AP ones."""
        kept = {key: value for key, value in self.meta.items() if key.startswith("im")}
        saved = _saved_channels(self.meta)[: len(names)]
        num_acquired = int(self.meta.get("acqApLfSy", "384").split(",")[0])
        if self.stream.endswith(".lf") and self.meta.get("snsSaveChanSubset") != "all":
            saved = saved % num_acquired
        kept["snsSaveChanSubset"] = ",".join(map(str, saved))
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / "probe.meta"
            copy.write_text("".join(f"{key}={value}\n" for key, value in kept.items()), "ascii", "replace")
            return probeinterface.read_spikeglx(copy)


def _saved_channels(meta: dict[str, str]) -> np.ndarray:
    """List the acquisition indices of the saved channels. The IBL's split shanks keep theirs under another key."""
    subset = meta.get("snsSaveChanSubset_orig", meta.get("snsSaveChanSubset", "all"))
    if subset == "all":
        return np.arange(int(meta["nSavedChans"]))
    ranges = [part.split(":") for part in subset.split(",")]
    return np.concatenate([np.arange(int(ends[0]), int(ends[-1]) + 1) for ends in ranges])
