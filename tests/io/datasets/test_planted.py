"""The raw recipes, whose traces are computed as they are read."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import signal

from tests.helpers.raw_recordings import raw_case

SMALL = {"num_channels": 8, "num_units": 4, "num_small_units": 0}


def test_traces_do_not_depend_on_how_they_are_read():
    recording, _ = raw_case("neuropixels", 2, **SMALL)
    whole, cuts = recording.get_traces(), np.sort(np.random.default_rng(0).integers(0, 60_000, 30))
    assert whole.dtype == np.int16
    for start, stop in pairwise(cuts):
        np.testing.assert_array_equal(recording.get_traces(start_frame=start, end_frame=stop), whole[start:stop])


def test_the_noise_has_the_level_of_the_recipe_in_the_spike_band():
    quiet = {"common_noise_uv": 0, "common_bursts_uv": 0, "peak_uv": (0.01, 0.01), "noise_uv": 14}
    traces = raw_case("neuropixels", 4, **SMALL, **quiet)[0].get_traces(return_in_uV=True)
    hz, density = signal.welch(traces, 30_000, nperseg=3000, axis=0)
    assert np.sqrt(density[(hz > 300) & (hz < 6000)].sum(axis=0).mean() * hz[1]) == pytest.approx(14, rel=0.05)


def test_each_true_spike_is_at_its_trough():
    recording, truth = raw_case("synchronous", 20, **SMALL, stimulus_jitter_ms=None, lfp_uv=0, peak_uv=(200, 200))
    traces, lags = recording.get_traces(return_in_uV=True), np.arange(-15, 16)
    for unit in truth.unit_ids:
        mean = traces[truth.get_unit_spike_train(unit)[1:-1, None] + lags].mean(axis=0).min(axis=1)
        assert abs(lags[mean.argmin()]) <= 1
        assert mean.min() == pytest.approx(-200, rel=0.15)
