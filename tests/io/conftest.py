import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording, Templates

from xbar_sort.io.sortings.spike_vectors import build_sorting


class Tripwire:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.fixture
def tripwire(tmp_path):
    """An object that fails the test if anything unpickles it."""
    wire = Tripwire(tmp_path / "unpickled")
    pickle.loads(pickle.dumps(wire))
    wire.path.unlink()
    yield wire
    assert not wire.path.exists()


@pytest.fixture
def plant_zarr_pickle(tripwire):
    """Turns an array of zarr format 2 into text that is compressed by pickling, which zarr itself opens."""

    def plant(array):
        changes = {
            "dtype": "|O",
            "fill_value": "",
            "filters": [{"id": "vlen-utf8"}],
            "compressor": {"id": "pickle"},
        }
        (array / ".zarray").write_text(json.dumps(json.loads((array / ".zarray").read_text()) | changes))
        (array / "0").write_bytes(pickle.dumps(tripwire))

    return plant


@pytest.fixture
def recording():
    rng = np.random.default_rng(0)
    segments = [rng.integers(-500, 500, (length, 3), dtype=np.int16) for length in (400, 250)]
    recording = NumpyRecording(segments, 29999.954, channel_ids=["c", "a", "b"])
    recording.set_dummy_probe_from_locations([[0, 40], [0, 0], [15, 20]])
    recording.set_channel_gains([0.2, 0.3, 0.4])
    recording.set_channel_offsets(-1.0)
    recording.annotate(is_filtered=True)
    return recording


@pytest.fixture(params=[[7, 2, 40], ["007", "=1+1", "née"]], ids=["numbers", "text"])
def sorting(request):
    """The second unit is empty, and the last segment is silent."""
    return build_sorting(
        [0, 0, 0, 1],
        [5, 90, 2**33, 3],
        [2, 0, 2, 0],
        unit_ids=request.param,
        sampling_frequency=29999.954,
        num_segments=3,
    )


@pytest.fixture
def templates(recording):
    waveforms = np.random.default_rng(1).normal(size=(2, 12, 3)).astype(np.float32)
    return Templates(waveforms, 29999.954, 4, False, None, recording.channel_ids, ["x", "y"], recording.get_probe())


@pytest.fixture
def trains():
    def trains(sorting):
        segments = range(sorting.get_num_segments())
        return sorting.sampling_frequency, [
            (unit, [sorting.get_unit_spike_train(unit, segment).tolist() for segment in segments])
            for unit in sorting.unit_ids.tolist()
        ]

    return trains
