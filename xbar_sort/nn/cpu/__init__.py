"""The layers' numba back end.

This package owns `fused_layer.FusedLayer`, which runs long inputs forward and backward through compiled kernels, with
the values and gradients of the torch back end.
"""
