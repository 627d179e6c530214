"""FFT butterflies, written as LLVM vector instructions so that all their points stay in registers.

A point is one complex value for each SIMD lane: a vector of real parts and then one of imaginary parts, ``FRAMES``
floats in all. Indices count points.
"""

from collections.abc import Callable
from math import sqrt
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from xbar_sort.simd.vectors import (
    LANES,
    VECTOR,
    address_of,
    build_call,
    build_load,
    build_spread,
    build_store,
    intrinsic,
    is_floats,
)

FRAMES = 2 * LANES
# A step's points fill half of the registers: processors with the widest vectors have 32, and others 16.
RADIX = LANES // 2
_Point = tuple[Any, Any]


def bit_reversed(count: int) -> list[int]:
    return [0] if count == 1 else [2 * index + odd for odd in (0, 1) for index in bit_reversed(count // 2)]


class _Writer:
    """Emits the LLVM instructions for complex arithmetic on points."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def index(self, first: Any, count: int, step: Any) -> Any:
        return self.builder.add(first, self.builder.mul(step, step.type(count)))

    def _parts(self, kind: Any, array: Any, index: Any, width: int) -> list[Any]:
        first = address_of(
            self.context, self.builder, kind, array, self.builder.mul(index, index.type(2 * width)), 2 * width
        )
        return [first, self.builder.gep(first, [index.type(width)])]

    def get(self, kind: Any, array: Any, index: Any) -> _Point:
        real, imaginary = (build_load(self.builder, part) for part in self._parts(kind, array, index, LANES))
        return real, imaginary

    def factor(self, kind: Any, array: Any, index: Any) -> _Point:
        """Load one complex number of an interleaved array, and broadcast it to every lane."""
        real, imaginary = (
            build_spread(self.builder, self.builder.load(at)) for at in self._parts(kind, array, index, 1)
        )
        return real, imaginary

    def put(self, kind: Any, array: Any, index: Any, point: _Point) -> None:
        for address, value in zip(self._parts(kind, array, index, LANES), point, strict=True):
            build_store(self.builder, address, value)

    def _fused(self, total: Any, sign: int, left: Any, right: Any) -> Any:
        left = left if sign > 0 else self.builder.fneg(left)
        return (
            self.builder.fmul(left, right) if total is None else build_call(self.builder, "fmuladd", left, right, total)
        )

    def times(self, z: _Point, by: _Point, sign: int = 1, total: _Point = (None, None)) -> _Point:
        """Return ``total + z * by``, with the conjugate of ``by`` if ``sign`` is -1."""
        real, imaginary = (self._fused(total[part], 1, z[part], by[0]) for part in (0, 1))
        return self._fused(real, -sign, z[1], by[1]), self._fused(imaginary, sign, z[0], by[1])

    def transform(self, points: list[_Point], sign: int) -> list[_Point]:
        """Return the DFT of up to eight points, with the kernel exp(sign 2πi jk / n)."""
        if len(points) == 1:
            return points
        add, subtract, halves = self.builder.fadd, self.builder.fsub, []
        evens, odds = self.transform(points[::2], sign), self.transform(points[1::2], sign)
        for index, (even, (real, imaginary)) in enumerate(zip(evens, odds, strict=True)):
            quarter, eighth = divmod(8 * index // len(points), 2)
            if eighth:
                both, apart = add(real, imaginary), subtract(*(real, imaginary)[::sign])
                real, imaginary = (apart, both)[::sign]
            parts = [(-sign, imaginary), (sign, real)] if quarter else [(1, real), (1, imaginary)]
            scale = ir.Constant(VECTOR, [sqrt(0.5)] * LANES)
            halves.append(
                [
                    tuple(
                        self._fused(own, side * way, other, scale)
                        if eighth
                        else (add if side * way > 0 else subtract)(own, other)
                        for own, (way, other) in zip(even, parts, strict=True)
                    )
                    for side in (1, -1)
                ]
            )
        return [pair[side] for side in (0, 1) for pair in halves]


def _butterfly(radix: int, inverse: bool) -> Callable[..., Any]:
    """Build an in-place butterfly on the points ``step`` apart from ``at``, with twiddle factors ``turn`` apart.

    The forward one decimates in frequency and leaves the points in bit-reversed order. The inverse undoes that.
    """

    def typed(_: Any, values: Any, at: Any, step: Any, roots: Any, turn: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            write, order = _Writer(context, builder), bit_reversed(radix)

            def turned(points: list[_Point], sign: int) -> list[_Point]:
                factors = (write.factor(roots, args[3], write.index(args[4], k, args[4])) for k in range(radix - 1))
                return [points[0], *(write.times(*pair, sign) for pair in zip(points[1:], factors, strict=True))]

            places = [write.index(args[1], k, args[2]) for k in range(radix)]
            points = [write.get(values, args[0], place) for place in places]
            if inverse:
                points = write.transform(turned([points[k] for k in order], -1), 1)
            else:
                points = turned(write.transform(points, -1), 1)
                points = [points[k] for k in order]
            for place, point in zip(places, points, strict=True):
                write.put(values, args[0], place, point)

        return (
            (types.void(values, types.intp, types.intp, roots, types.intp), build) if is_floats(values, roots) else None
        )

    return intrinsic(typed)


forward_2, forward_4, widest_forward = (_butterfly(radix, False) for radix in (2, 4, RADIX))
inverse_2, inverse_4, widest_inverse = (_butterfly(radix, True) for radix in (2, 4, RADIX))


@intrinsic
def multiply_and_start(
    _: Any, signal: Any, channels: Any, kernel: Any, offset: Any, size: Any, at: Any, work: Any
) -> Any:
    """Multiply spectra by a kernel's, sum over ``channels``, and apply the inverse FFT's first butterfly.

    It works on ``RADIX`` points from ``at``. Spectra have ``size`` points, and the kernel's begin at its complex
    number ``offset``.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        write, (length, first), one = _Writer(context, builder), args[4:6], args[4].type(1)
        zero, listed = ir.Constant(VECTOR, None), context.make_array(channels)(context, builder, args[1])
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(2)] for _ in range(RADIX)]
        with cgutils.for_range(builder, listed.nitems) as loop:
            source = builder.add(builder.mul(builder.load(builder.gep(listed.data, [loop.index])), length), first)
            factor = builder.add(builder.add(builder.mul(loop.index, length), first), args[3])
            for k, (real, imaginary) in enumerate(sums):
                z = write.get(signal, args[0], write.index(source, k, one))
                by = write.factor(kernel, args[2], write.index(factor, k, one))
                total = write.times(z, by, total=(builder.load(real), builder.load(imaginary)))
                builder.store(total[0], real)
                builder.store(total[1], imaginary)
        points = [(builder.load(sums[k][0]), builder.load(sums[k][1])) for k in bit_reversed(RADIX)]
        for k, point in enumerate(write.transform(points, 1)):
            write.put(work, args[6], write.index(first, k, one), point)

    fits = is_floats(signal, kernel, work) and (channels.dtype, channels.layout) == (types.int64, "C")
    return (types.void(signal, channels, kernel, types.intp, types.intp, types.intp, work), build) if fits else None
