"""Matching pursuit, window by window, compiled for the CPU. The `batched` module does the same on any device."""

from typing import NamedTuple

import numba
import numpy as np

from xbar_sort.simd import vectors
from xbar_sort.simd.vectors import LANES, load, scratch, spread, store
from xbar_sort.sorting.rules.interface import BORDER
from xbar_sort.sorting.rules.pursuit.tables import (
    MAX_AMPLITUDE,
    REVISIONS,
    SETTLED,
    PursuitTables,
    table_steps,
)

# This is added to an amplitude score for each spike that blocks it. Multiples of a power of two add and cancel exactly.
_BAR = -(2.0**100)
_Float = float | np.floating


class PackedTables(NamedTuple):
    """The cross-correlations (``overlaps``) in one array, zero-padded so that whole SIMD vectors can be loaded.

    Entry ``k`` begins at ``k * stride + gap``, and is in units of ``steps[k]``. Entries are stored as bytes, which load
    faster, if that is lossless. ``floors`` are the thresholds.
    """

    overlaps: np.ndarray
    steps: np.ndarray
    stride: int
    gap: int
    lags: int
    floors: np.ndarray
    reaches: np.ndarray

    @classmethod
    def of(cls, tables: PursuitTables) -> "PackedTables":
        steps = table_steps(tables.overlaps, 8)
        codes = tables.overlaps / steps
        codes = codes.astype(np.int8) if (codes == np.rint(codes)).all() else codes
        gap, lags, floors = tables.refractory + LANES, codes.shape[1], tables.thresholds.astype(np.float32)
        padded = np.pad(codes, ((0, 1), (gap, 0)))
        return cls(padded.ravel(), steps.ravel(), gap + lags, gap, lags, floors, tables.reaches())


class _Window(NamedTuple):
    """The state of one window: a flat row of ``width`` amplitude scores (``readings``) for each filter.

    ``bars`` block the refractory periods. A filter's row of them begins at its entry of ``bar_rows``, and filters that
    have not fired share a last row of zeros. Unless a filter is ``stale``, ``peaks`` holds its highest unblocked score,
    if that is above threshold, and ``gains`` the log-likelihood gain of a spike there.
    """

    readings: np.ndarray
    bars: np.ndarray
    bar_rows: np.ndarray
    peaks: np.ndarray
    gains: np.ndarray
    stale: np.ndarray
    width: int
    length: int


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _fit(reading: _Float, energy: float, precision: float) -> tuple[_Float, _Float]:
    """Return the most probable amplitude for an amplitude score, and the log-likelihood gain of such a spike."""
    amplitude = min((energy * reading + precision) / (energy + precision), MAX_AMPLITUDE)
    return amplitude, energy * amplitude * (reading - amplitude / 2) - precision * (amplitude - 1) ** 2 / 2


@numba.njit(cache=True, nogil=True)
def _gain(peak: np.float32, floor: np.float32, energy: float, precision: float) -> np.float32:
    return np.float32(max(_fit(peak, energy, precision)[1], 0.0) if peak > floor else 0.0)


@numba.njit(cache=True, nogil=True)
def _write(spikes: np.ndarray, index: int, frame: float, unit: float, amplitude: _Float, reading: _Float) -> None:
    spikes[index, 0], spikes[index, 1], spikes[index, 2], spikes[index, 3] = frame, unit, amplitude, reading


@numba.njit(cache=True, nogil=True)
def _highest(values: np.ndarray, start: int, bars: np.ndarray, bar: int, count: int) -> np.float32:
    """Return the largest unblocked of ``count`` values. ``count`` is a multiple of two SIMD vectors."""
    even = odd = spread(-np.inf)
    for at in range(0, count, 2 * LANES):
        even = vectors.maximum(even, load(values, start + at) + load(bars, bar + at))
        odd = vectors.maximum(odd, load(values, start + at + LANES) + load(bars, bar + at + LANES))
    return vectors.largest(vectors.maximum(even, odd))


@numba.njit(cache=True, nogil=True)
def _position(values: np.ndarray, start: int, bars: np.ndarray, bar: int, count: int, peak: np.float32) -> int:
    """Return the first position of the ``peak`` that ``_highest`` found."""
    for at in range(0, count, LANES):
        reached = ~vectors.above(spread(peak), load(values, start + at) + load(bars, bar + at)) & (1 << LANES) - 1
        if reached:
            return at + vectors.first_lane(reached)
    return 0


@numba.njit(cache=True, nogil=True)
def _subtract(
    window: _Window, frame: int, unit: int, size: np.float32, tables: PursuitTables, layout: PackedTables
) -> None:
    readings, overlaps, start = window.readings, layout.overlaps, frame - tables.lead
    first, last = max(0, start) & -LANES, min(window.length, start + layout.lags)
    for entry in range(np.uint64(tables.starts[unit]), np.uint64(tables.starts[unit + 1])):
        other, sizes, highest = np.uint64(tables.neighbours[entry]), spread(size * layout.steps[entry]), spread(-np.inf)
        row, source = np.int64(other) * window.width, np.int64(entry) * layout.stride + layout.gap - start
        for at in range(first, last, LANES):
            values = load(readings, row + at) - sizes * load(overlaps, source + at)
            store(readings, row + at, values)
            highest = vectors.maximum(highest, values)
        floor = layout.floors[other]
        window.stale[other] |= (window.peaks[other] > floor) | (vectors.above(highest, spread(floor)) != 0)


@numba.njit(cache=True, nogil=True)
def _block(window: _Window, placed: np.ndarray, frame: int, unit: int, sign: int, refractory: int) -> None:
    """Block a spike's refractory period, or free it if ``sign`` is -1. Either counts as a subtraction on the chip."""
    row = window.bar_rows[unit] = unit * window.width
    for near in range(max(0, frame - refractory), min(window.length, frame + refractory + 1)):
        window.bars[row + near] += np.float32(sign * _BAR)
    window.stale[unit] = True
    placed[unit, frame] += 1


@numba.njit(cache=True, nogil=True)
def _extend(
    window: _Window, placed: np.ndarray, spikes: np.ndarray, count: int, tables: PursuitTables, layout: PackedTables
) -> int:
    """Greedily add spikes (sample, unit, amplitude, score) until none is left, and return the new count."""
    readings, bars, bar_rows, peaks, gains, stale, width, _ = window
    energies, marked = tables.energies, stale.view(np.uint64)
    while count < len(spikes):
        for word in range(len(marked)):
            while marked[word]:
                unit = 8 * word + vectors.first_lane(marked[word]) // 8
                peaks[unit], stale[unit] = _highest(readings, unit * width, bars, bar_rows[unit], width), False
                gains[unit] = _gain(peaks[unit], layout.floors[unit], energies[unit], tables.precisions[unit])
        most = _highest(gains, 0, bars, len(peaks) * width, len(gains))
        if not most:
            break
        best = _position(gains, 0, bars, len(peaks) * width, len(gains), most)
        frame = _position(readings, best * width, bars, bar_rows[best], width, peaks[best])
        amplitude = _fit(peaks[best], energies[best], tables.precisions[best])[0]
        _write(spikes, count, frame, best, amplitude, peaks[best])
        _subtract(window, frame, best, np.float32(amplitude), tables, layout)
        _block(window, placed, frame, best, 1, tables.refractory)
        count += 1
    return count


@numba.njit(cache=True, nogil=True)
def _choose_again(
    window: _Window,
    frame: int,
    unit: int,
    size: np.float32,
    view: np.ndarray,
    tables: PursuitTables,
    layout: PackedTables,
) -> tuple[int, int, np.float32]:
    """Return the sample, filter (or -1) and score of the likeliest spike near a given one, were that added back.

    ``view`` is scratch space for the samples that are searched.
    """
    readings, bars, overlaps, count = window.readings, window.bars, layout.overlaps, len(view)
    low, high = max(0, frame - tables.refractory), min(window.length, frame + tables.refractory + 1)
    first = low & -LANES
    choice, most = (frame, -1, np.float32(0)), np.float32(0)
    for entry in range(np.uint64(tables.starts[unit]), np.uint64(tables.starts[unit + 1])):
        other, sizes, highest = np.uint64(tables.neighbours[entry]), spread(size * layout.steps[entry]), spread(-np.inf)
        row = np.int64(other) * window.width + first
        source = np.int64(entry) * layout.stride + layout.gap + first - frame + tables.lead
        for at in range(0, high - first, LANES):
            values = load(readings, row + at) + sizes * load(overlaps, source + at)
            store(view, at, values)
            highest = vectors.maximum(highest, values)
        if not vectors.above(highest, spread(layout.floors[other])):
            continue
        for at in range(0, count, LANES):
            inside = (1 << min(max(high - first - at, 0), LANES)) - (1 << min(max(low - first - at, 0), LANES))
            store(view, at, vectors.choose(inside, load(view, at), spread(-np.inf)))
        bar = window.bar_rows[other] + first
        peak = _highest(view, 0, bars, bar, count)
        gain = _gain(peak, layout.floors[other], tables.energies[other], tables.precisions[other])
        if gain > most:
            choice, most = (first + _position(view, 0, bars, bar, count, peak), tables.neighbours[entry], peak), gain
    return choice


@numba.njit(cache=True, nogil=True)
def _revise(
    window: _Window,
    placed: np.ndarray,
    spikes: np.ndarray,
    view: np.ndarray,
    tables: PursuitTables,
    layout: PackedTables,
) -> tuple[int, bool]:
    """Refit colliding spikes, since the first of two was chosen with the other still in the scores.

    The chip adds a spike back and subtracts the new one. Most stay in place, and here only their difference is
    subtracted. Returns the number of spikes that are left, and whether any changed.
    """
    changed, dropped = False, np.zeros(len(spikes), np.bool_)
    for index in range(len(spikes)):
        if not _collides(spikes, index, tables.margin // 2, layout.reaches):
            continue
        frame, unit, amplitude = int(spikes[index, 0]), int(spikes[index, 1]), spikes[index, 2]
        size = np.float32(amplitude)
        _block(window, placed, frame, unit, -1, tables.refractory)
        new_frame, new_unit, reading = _choose_again(window, frame, unit, size, view, tables, layout)
        if new_frame != frame or new_unit != unit:
            _subtract(window, frame, unit, -size, tables, layout)
            size, changed, dropped[index] = np.float32(0), True, new_unit < 0
        if new_unit >= 0:
            fitted = _fit(reading, tables.energies[new_unit], tables.precisions[new_unit])[0]
            _write(spikes, index, new_frame, new_unit, fitted, reading)
            _subtract(window, new_frame, new_unit, np.float32(fitted) - size, tables, layout)
            _block(window, placed, new_frame, new_unit, 1, tables.refractory)
            changed |= abs(fitted - amplitude) > SETTLED
    count = 0
    for index in range(len(spikes)):
        for column in range(4):
            spikes[count, column] = spikes[index, column]
        count += not dropped[index]
    return count, changed


@numba.njit(cache=True, nogil=True)
def _collides(spikes: np.ndarray, index: int, reach: int, reaches: np.ndarray) -> bool:
    """Whether another spike is close in time, and belongs to a unit whose filter responds to this one."""
    frame, unit = spikes[index, 0], int(spikes[index, 1])
    for other in range(len(spikes)):
        if (other != index) & (abs(spikes[other, 0] - frame) <= reach) & reaches[unit, int(spikes[other, 1])]:
            return True
    return False


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _open(window: _Window, scores: np.ndarray, start: int, gains: np.ndarray) -> None:
    """Load a window with the scores from sample ``start`` on, with nothing blocked."""
    readings, bars, bar_rows, _, _, stale, width, length = window
    free = len(gains) * width
    for unit in range(len(gains)):
        scale, row, source = np.float32(1) / gains[unit], np.uint64(unit * width), np.uint64(start)
        for frame in range(np.uint64(length)):
            readings[row + frame] = scores[unit, source + frame] * scale
        if bar_rows[unit] != free:
            bars[unit * width : (unit + 1) * width] = 0
        bar_rows[unit], stale[unit] = free, True


@numba.njit(cache=True, nogil=True)
def pursue(scores: np.ndarray, tables: PursuitTables, layout: PackedTables) -> tuple[np.ndarray, np.ndarray]:
    """Run matching pursuit on each window of scores (filters, margin + steps + margin), keeping its step's spikes.

    Returns rows of (sample, unit, amplitude, amplitude score), and how often a spike was subtracted or added back at
    each filter and sample.
    """
    num_units, length = len(scores), tables.step + 2 * tables.margin
    num_steps = (scores.shape[1] - 2 * tables.margin) // tables.step
    width, looked_at = (length + 2 * LANES - 1) & -2 * LANES, (2 * tables.refractory + 3 * LANES - 1) & -2 * LANES
    slots = (num_units + 2 * LANES - 1) & -2 * LANES
    readings, bars = scratch(num_units * width + looked_at), scratch((num_units + 1) * width + looked_at + slots)
    readings[:], bars[:], view = -np.inf, 0, scratch(looked_at)
    bar_rows, peaks = np.zeros(num_units, np.int64), np.empty(num_units, np.float32)
    window = _Window(
        readings, bars, bar_rows, peaks, np.zeros(slots, np.float32), np.zeros(slots, np.uint8), width, length
    )
    spikes, kept = np.empty((tables.capacity, 4)), np.empty((tables.capacity * num_steps, 4))
    placed, num_kept = np.zeros(scores.shape, np.int16), 0
    for start in range(0, num_steps * tables.step, tables.step):
        _open(window, scores, start, tables.gains)
        here, count, changed = placed[:, start : start + length], len(spikes[:0]), True
        for revision in range(REVISIONS + 1):
            if changed:
                count = _extend(window, here, spikes, count, tables, layout)
            if changed and revision < REVISIONS:
                count, changed = _revise(window, here, spikes[:count], view, tables, layout)
        for index in range(count):
            if tables.margin - BORDER <= spikes[index, 0] < tables.margin + tables.step + BORDER:
                _write(kept, num_kept, start + spikes[index, 0], spikes[index, 1], spikes[index, 2], spikes[index, 3])
                num_kept += 1
    return kept[:num_kept].copy(), placed
