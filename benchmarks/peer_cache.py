"""Keeping the peers' spikes between runs, since the peers are slow."""

import ast
import hashlib
import inspect
import json
from importlib import metadata
from pathlib import Path
from typing import Any

import peers
from spikeinterface.core import BaseRecording, BaseSorting

from xbar_sort.io.output.folders import new_folder
from xbar_sort.io.reading import read_json
from xbar_sort.io.sortings.spike_vectors import SPIKE_FIELDS, build_sorting


def cached_peer(
    peer: str, recording: BaseRecording, first_half: BaseSorting, cache: Path
) -> tuple[BaseSorting, dict[str, Any]]:
    """`peers.run_peer`, run again only if its input, its code or SpikeInterface has changed."""
    folder = cache / "peers" / f"{peer}-{_fingerprint(recording, first_half)}"
    if not folder.exists():
        found, settings = peers.run_peer(peer, recording, first_half)
        spikes = {name: found.to_spike_vector()[name].tolist() for name in SPIKE_FIELDS}
        with new_folder(folder, overwrite=True) as draft:
            (draft / "run.json").write_text(json.dumps({"settings": settings, **spikes}), encoding="utf-8")
    run = read_json(folder / "run.json")
    found = build_sorting(
        *(run[name] for name in SPIKE_FIELDS),
        unit_ids=first_half.unit_ids,
        sampling_frequency=recording.sampling_frequency,
        num_segments=1,
    )
    return found, run["settings"]


def _fingerprint(recording: BaseRecording, first_half: BaseSorting) -> str:
    digest = hashlib.sha256(recording.get_traces().tobytes())
    digest.update(first_half.to_spike_vector().tobytes())
    code = [ast.dump(ast.parse(inspect.getsource(part))) for part in (peers, peers.mean_templates)]
    context = (
        code,
        metadata.version("spikeinterface"),
        recording.sampling_frequency,
        recording.is_filtered(),
    )
    digest.update(repr(context).encode())
    return digest.hexdigest()[:16]
