"""The emulator's numba back end.

This package owns `fused.FusedEmulator`, which does the correlation, the read noise and the ADC of one chip in a
single pass over the cache, without gradients. The other modules are its kernels.
"""
