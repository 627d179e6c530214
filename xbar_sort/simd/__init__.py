"""Vector arithmetic for the compiled CPU kernels.

This package owns a vector of floats for numba (`vectors`), and the overlap-save FFT that is built from it
(`butterflies`, `transforms`, whose `Plan` fixes a transform's size). It knows nothing of chips or spikes.
"""
