import pytest

import xbar_sort.plugin  # noqa: F401
from tests.helpers import small_probe


@pytest.fixture(scope="session")
def probe():
    return small_probe


@pytest.fixture(scope="session")
def trains(probe):
    return probe.random_trains()


@pytest.fixture
def recording(probe, trains):
    """Only in memory, and in two groups. Units 0 and 1 peak in the first, and unit 2 in the second."""
    recording = probe.recording(probe.planted(trains))
    recording.set_dummy_probe_from_locations([[0, 20.0 * index] for index in range(probe.CHANNELS)])
    recording.set_channel_groups([0, 0, 0, 1, 1, 1])
    recording.set_channel_gains(1.0)
    recording.set_channel_offsets(0.0)
    return recording
