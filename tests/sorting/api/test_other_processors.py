"""The kernels as they are built for vectors of the other width, with every access checked against its array's ends.

Run as a script, this file saves what they give. LLVM builds either width for any processor.
"""

import os
import subprocess
import sys
from unittest import mock

import numba
import numpy as np
import pytest
import torch
from llvmlite import binding

from tests.helpers import small_probe as probe


def outputs():
    """A sort of 18 channels, which fill one wide vector and part of the next, and a layer's gradients."""
    import xbar_sort as xs

    trains = probe.random_trains()
    traces = np.hstack([probe.planted(trains, seed=seed) for seed in range(3)])
    result = xs.sort(probe.recording(traces), probe.labels(trains))
    torch.manual_seed(0)
    layer, inputs = xs.CrossbarConv1d(3, 2, 40, chip="ideal"), torch.randn(1, 3, 9000, requires_grad=True)
    layer(inputs).square().sum().backward()
    return {
        "spikes": np.array(probe.spikes(result)),
        "energy": result.cost.energy_j,
        "by_input": inputs.grad.numpy(),
        "by_weight": layer.weight.grad.numpy(),
    }


@pytest.mark.slow
def test_vectors_of_the_other_width_give_the_same(tmp_path):
    from xbar_sort.simd.vectors import LANES

    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    command = [sys.executable, "-m", __name__, "-avx512f" if LANES == 16 else "+avx512f", tmp_path / "other.npz"]
    subprocess.run(command, env=os.environ | settings, check=True)
    other, own = np.load(tmp_path / "other.npz"), outputs()
    assert {int(other["lanes"]), LANES} == {8, 16}
    assert len(own["spikes"]) > 300
    np.testing.assert_array_equal(other["spikes"], own["spikes"])
    np.testing.assert_allclose(other["energy"], own["energy"], rtol=1e-3)
    for name in ("by_input", "by_weight"):
        np.testing.assert_allclose(other[name], own[name], atol=1e-4 * np.abs(own[name]).max())


if __name__ == "__main__":
    # numba itself must first see the true processor.
    numba.njit(lambda: 0)()
    with mock.patch.object(binding, "get_host_cpu_features") as features:
        features().flatten.return_value = sys.argv[1]
        from xbar_sort.simd import vectors as simd
    np.savez(sys.argv[2], lanes=simd.LANES, **outputs())
