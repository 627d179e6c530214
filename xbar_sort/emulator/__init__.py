"""From samples to scores on a programmed chip.

This package owns two back ends that compute the same correlation: `fast.Emulator`, which is differentiable and runs
on any torch device, and the numba kernels in `cpu`. It also owns read noise and the converters' full scales
(`Ranges`). The tests compare both back ends with a slow, literal reference that goes pulse by pulse.
"""
