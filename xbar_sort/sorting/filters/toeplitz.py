"""Solving for a filter: a block-Toeplitz system, by conjugate gradients compiled for the CPU.

Channels are padded with zeros to whole vectors. A spectrum has all real parts first, and then the imaginary ones.
"""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np

from xbar_sort.simd.vectors import LANES, load, spread, store

_MAX_ITERATIONS = 16
# The solve stops when a step adds less than this share to the filter's squared signal-to-noise ratio.
_TOLERANCE = 2e-4


class _System(NamedTuple):
    """The linear system and its preconditioner. ``matrices`` is (2, frequencies, channels, padded channels).

    The preconditioner takes the principal ``axes`` of the noise in space as independent, each with its own spectrum.
    """

    matrices: np.ndarray
    axes: np.ndarray
    inverse_powers: np.ndarray
    to_spectra: np.ndarray
    to_taps: np.ndarray


def solve_filters(
    spectrum: np.ndarray, channels: np.ndarray, ridge: float, targets: np.ndarray, masks: np.ndarray
) -> np.ndarray:
    """Solve (C + ridge I) w = t for ``targets`` (units, taps, ``channels``), on the weights that ``masks`` marks.

    C is the covariance of a cross-spectrum (frequencies, all channels, all channels).
    """
    count, padding = len(channels), (0, -len(channels) % LANES)
    matrices = _submatrices(spectrum, channels, ridge, count + padding[1])
    real = matrices[0, :, :, :count]
    axes = np.linalg.eigh(real.sum(axis=0))[1]
    powers = np.einsum("fck,ck->fk", (real.reshape(-1, count) @ axes).reshape(real.shape), axes)
    preconditioner = np.ascontiguousarray(np.pad(axes, (padding, (0, 0)))), np.tile(1 / powers, (2, 1))
    system = _System(matrices, *preconditioner, *_transforms(len(spectrum), targets.shape[1]))
    padded = np.zeros((2, *masks.shape[:2], matrices.shape[3]), np.float32)
    padded[0, :, :, :count], padded[1, :, :, :count] = targets * masks, masks
    return np.array([_solve(system, *pair)[:, :count] for pair in zip(*padded, strict=True)])


@cache
def _transforms(num_frequencies: int, num_taps: int) -> tuple[np.ndarray, np.ndarray]:
    """The real Fourier transform of taps that are followed by zeros, and its inverse, as matrices."""
    size = 2 * (num_frequencies - 1)
    forward, weights = np.fft.rfft(np.eye(num_taps), size, axis=0), np.full((num_frequencies, 1), 2 / size)
    weights[[0, -1]] /= 2
    both = np.concatenate([forward.real, forward.imag])
    return np.ascontiguousarray(both, np.float32), np.ascontiguousarray((both * np.tile(weights, (2, 1))).T, np.float32)


@numba.njit(cache=True, nogil=True)
def _submatrices(spectrum: np.ndarray, channels: np.ndarray, ridge: float, width: int) -> np.ndarray:
    part = np.zeros((2, len(spectrum), len(channels), width), np.float32)
    for frequency in range(len(spectrum)):
        for row in range(len(channels)):
            source, real, imaginary = (
                spectrum[frequency, channels[row]],
                part[0, frequency, row],
                part[1, frequency, row],
            )
            for column in range(len(channels)):
                value = source[np.uint64(channels[column])]
                real[column], imaginary[column] = value.real, value.imag
            real[row] += ridge
    return part


@numba.njit(cache=True, nogil=True)
def _multiply(matrices: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Each frequency's matrix times its vector. A matrix is Hermitian, so its rows serve as conjugate columns."""
    (_, count, num_rows, width), product = matrices.shape, np.empty_like(spectra)
    for frequency in range(count):
        for first in range(0, width, LANES):
            ac = bd = ad = bc = spread(0)
            for row in range(num_rows):
                at = (frequency * num_rows + row) * width + first
                a, b = load(matrices, at), load(matrices, at + matrices.size // 2)
                c, d = spread(spectra[frequency, row]), spread(spectra[count + frequency, row])
                ac, bd, ad, bc = ac + a * c, bd + b * d, ad + a * d, bc + b * c
            store(product, frequency * width + first, ac + bd)
            store(product, (count + frequency) * width + first, ad - bc)
    return product


@numba.njit(cache=True, nogil=True)
def _solve(system: _System, target: np.ndarray, mask: np.ndarray) -> np.ndarray:
    matrices, axes, inverse_powers, to_spectra, to_taps = system
    solution, residual, direction = np.zeros_like(target), target.copy(), np.zeros_like(target)
    previous, gained = np.float32(np.inf), 0.0
    for _ in range(_MAX_ITERATIONS):
        guess = np.dot(np.dot(to_taps, np.dot(to_spectra, np.dot(residual, axes)) * inverse_powers), axes.T) * mask
        progress = np.dot(residual.ravel(), guess.ravel())
        direction = guess + progress / previous * direction
        change = np.dot(to_taps, _multiply(matrices, np.dot(to_spectra, direction))) * mask
        curvature = np.dot(direction.ravel(), change.ravel())
        if not (progress > 0 and curvature > 0):
            break
        step = progress / curvature
        solution, residual = solution + step * direction, residual - step * change
        previous, gained = progress, gained + step * progress
        if step * progress <= _TOLERANCE * gained:
            break
    return solution
