"""Telling a raw file's sample type and byte order from its bytes.

Read as the right type, a trace moves in steps that are small beside the type's range. Read as another, its bytes look
close to random. So we estimate how many bits each reading needs to encode the steps, and compare the readings.
"""

import numpy as np

# Of types that tie, the first is named.
_TYPES = ("<i2", "<u2", ">i2", ">u2", "<f4", ">f4", "<i4", "<u4", ">i4", "<f8", ">f8", "i1", "u1")
# In bits for each byte of the file: how much better another type must do, and how far a tie may fall short.
_DECISIVE_BITS, _TIE_BITS = 0.4, 0.1
# Amplifiers leave headroom, so a trace that needs more bits than this for each byte is suspect.
_RANDOM_BITS = 4.8
# Whether in volts, microvolts or counts, real samples have magnitudes within this range.
_FLOAT_RANGE = (1e-15, 1e9)
# White Gaussian noise has an entropy of log2(2.92 × its RMS step).
_STEP_TO_LEVELS = 2.92
_JUMPS_IGNORED = 8


def likelier_type(blocks: np.ndarray, dtype: np.dtype, num_channels: int) -> np.dtype | None:
    """Return a sample type that explains the bytes decisively better than `dtype`, or None if there is none.

    Parameters
    ----------
    blocks
        Stretches of the file as unsigned bytes, with shape (blocks, bytes). Each starts at a multiple of 8 bytes.
    dtype, num_channels
        The stated type, and the number of interleaved channels.
    """
    if _is_narrow_int32(blocks, dtype):
        return np.dtype(dtype.str[0] + "i4")
    given = {gaps: _bits_per_byte(blocks, dtype, num_channels, gaps) for gaps in (False, True)}
    better = {}
    for other in map(np.dtype, _TYPES):
        margin = _margin(dtype, other, given[False])
        if other != dtype and margin < np.inf:
            # Gaps that are filled with 0 or -1 make large jumps in a signed reading or in an unsigned one.
            gaps = dtype.kind != "f" and other.str.replace("u", "i") == dtype.str.replace("u", "i")
            bits = _bits_per_byte(blocks, other, num_channels, gaps)
            if bits[0] < given[gaps][0] - margin and bits[1] < given[gaps][1] + _TIE_BITS:
                better[other] = bits[0]
    # Bytes seldom make plausible floating-point numbers by accident, and few rigs store single bytes.
    for pool in (
        [other for other in better if other.kind == "f"],
        [other for other in better if other.itemsize > 1 and better[other] < _RANDOM_BITS + 1],
        list(better),
    ):
        if pool:
            return next(other for other in pool if better[other] < min(map(better.__getitem__, pool)) + _TIE_BITS)
    return None


def _margin(dtype: np.dtype, other: np.dtype, given: tuple[float, float]) -> float:
    """Return the bits for each byte by which `other` must beat the stated type, whose own bits are `given`."""
    if other.kind == "f":
        return min(_DECISIVE_BITS, max(0.15 * given[0], _TIE_BITS))
    if dtype.kind == "f" and given[0] < np.inf:
        return np.inf
    if other.itemsize == dtype.itemsize or (dtype.itemsize, other.itemsize) == (1, 2):
        return _DECISIVE_BITS
    # Integers of another width can compress well by accident, so the stated reading must itself look random.
    return _DECISIVE_BITS if dtype.itemsize > 1 and given[1] > _RANDOM_BITS + (other.itemsize == 1) else np.inf


def _is_narrow_int32(blocks: np.ndarray, dtype: np.dtype) -> bool:
    """Tell whether the bytes are 16-bit values that were stored as int32, though stated to be something else."""
    wide = blocks.view(dtype.str[0].replace("|", "<") + "i4")
    if dtype.kind != "f" and dtype.itemsize != 2:
        return False
    # With no negative values, the upper halves could as well be dead channels of a 16-bit file.
    return bool(wide.min() >= -(2**15) and 1 < wide.max() < 2**16 and (wide.min() < -1 or dtype.kind == "f"))


def _bits_per_byte(blocks: np.ndarray, dtype: np.dtype, num_channels: int, skip_gaps: bool) -> tuple[float, float]:
    """Estimate the bits needed for each byte, once from the RMS step and once from the typical step.

    The first notices rare faults, such as a sign that wraps only at the peaks of spikes. The second is not misled by
    rare artefacts.
    """
    stored = blocks.view(dtype)
    stored = stored[:, : stored.shape[1] // num_channels * num_channels].reshape(len(blocks), -1, num_channels)
    with np.errstate(invalid="ignore"):
        values = stored.astype(np.float64)
    if dtype.kind == "f":
        sizes = np.abs(values)
        usable = sizes <= _FLOAT_RANGE[1]
        # Zeros say nothing, and neither does the plain NaN with which software fills a gap.
        bits = stored.view(dtype.str.replace("f", "u"))
        is_gap = np.isin(bits, np.array([np.nan, -np.nan], dtype).view(bits.dtype))
        telling = ~is_gap & (values != 0)
        if np.count_nonzero(telling & ~(usable & (sizes >= _FLOAT_RANGE[0]))) > 0.1 * np.count_nonzero(telling):
            return np.inf, np.inf
    else:
        # Saturated samples would jump in one reading and not in another.
        signed = np.dtype(dtype.str.replace("u", "i"))
        markers = [np.iinfo(signed).min, np.iinfo(signed).max, *([0, -1] if skip_gaps else [])]
        usable = ~np.isin(stored.view(signed), markers, kind="sort")
    values = np.where(usable, values, 0)
    steps = np.abs(np.diff(values, axis=1)) * (usable[:, 1:] & usable[:, :-1])
    levels = _STEP_TO_LEVELS * steps.reshape(-1, num_channels) / _resolution(values, steps, dtype)
    # A few jumps, such as those from the end of one channel to the start of the next, are no fault.
    levels = np.sort(levels.clip(max=2.0**64), axis=0)[: -min(_JUMPS_IGNORED, len(levels) // 4) or None]
    from_rms = np.minimum(np.log2(1 + np.sqrt(np.mean(levels**2, axis=0))), 8 * dtype.itemsize).mean()
    # The geometric mean of a Gaussian's magnitude is 0.53 of its RMS.
    typical = np.minimum(np.log2(1 + levels / 0.53).mean(axis=0), 8 * dtype.itemsize).mean()
    return float(from_rms) / dtype.itemsize, float(typical) / dtype.itemsize


def _resolution(values: np.ndarray, steps: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Find the smallest step that each channel can take, since low bits that never change cost nothing."""
    if dtype.kind != "f":
        return np.maximum(np.gcd.reduce(steps.reshape(-1, steps.shape[2]).astype(np.int64), axis=0), 1)
    fractions, exponents = np.frexp(values.reshape(-1, values.shape[2]))
    mantissas = np.ldexp(fractions, 53).astype(np.int64)
    lowest_bits = np.log2(np.maximum(mantissas & -mantissas, 1)) + exponents - 53
    # On average, a value's lowest set bit is one place above the last that is stored.
    counts = np.maximum(np.count_nonzero(mantissas, axis=0), 1)
    return np.exp2(np.sum(lowest_bits * (mantissas != 0), axis=0) / counts - 1)
