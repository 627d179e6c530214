"""One input's pass through the fused kernels, forward and backward, in pieces that threads take in turn.

The backward pass reads each piece again with the same noise, so no conversion is stored.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from xbar_sort.crossbar.converters import top_code
from xbar_sort.emulator import layer_kernels
from xbar_sort.emulator.butterflies import FRAMES
from xbar_sort.emulator.fast import Clipping, Emulator, Folded
from xbar_sort.emulator.kernels import Converters, Pages
from xbar_sort.emulator.lanes import empty_lanes, read_group
from xbar_sort.emulator.noise import PAGE, KeyedNoise, normal_table
from xbar_sort.emulator.transforms import Plan, kernel_spectra, plan_for, rows_out_of_lanes, signal_spectra

_Result = TypeVar("_Result")
_BlockInputs = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, Plan, Pages]


@cache
def _transform_matrix(num_taps: int) -> Tensor:
    """Kernels times this (taps, floats) are their spectra, and its transpose takes a gradient back."""
    return torch.from_numpy(kernel_spectra(np.eye(num_taps)[None], plan_for(num_taps))[0])


def _spectra(kernels: Tensor) -> np.ndarray:
    return (kernels.contiguous() @ _transform_matrix(kernels.shape[-1])).numpy()


class BlockKernels(NamedTuple):
    """A block's kernels (chips, converters, channels, taps), their spectra, and those of its noise, if any."""

    folded: Folded
    kernels: Tensor
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, folded: Folded, num_taps: int) -> "BlockKernels":
        kernels = folded.as_kernel(folded.mean.detach(), num_taps)
        variances = kernels[:, :0] if folded.variance is None else folded.as_kernel(folded.variance, num_taps)
        return cls(folded, kernels, _spectra(kernels), _spectra(variances))

    def by_mean(self, by_spectra: np.ndarray) -> Tensor:
        """The gradient of ``folded.mean``, from that of the reversed kernels' spectra."""
        by_kernels, block = torch.from_numpy(by_spectra) @ _transform_matrix(self.kernels.shape[3]).T, self.folded.block
        return by_kernels[:, :, np.searchsorted(self.folded.channels, block.channels), -1 - block.taps].mT


class _Piece(NamedTuple):
    """The scores of one chip and one item of the batch at some times. One group of frames holds their inputs."""

    chip: int
    item: int
    times: slice

    @property
    def length(self) -> int:
        return self.times.stop - self.times.start


class _Shares(NamedTuple):
    """A piece's shares of the gradients: of its drive, and as pairs of a block and a share."""

    by_drive: np.ndarray
    by_spectra: list[tuple[int, np.ndarray]]
    by_factors: list[tuple[int, np.ndarray]]


class Pass:
    """Samples (1 or chips, batch, channels, time) on their way through the chips.

    For each block, ``gains`` (chips, converters) turn readings into codes, and ``factors`` (chips, converters,
    filters) codes into scores. ``clipping`` is complete after ``forward``.
    """

    def __init__(
        self,
        emulator: Emulator,
        blocks: list[BlockKernels],
        samples: Tensor,
        input_range: float,
        gains: list[Tensor],
        factors: list[Tensor],
        noise: KeyedNoise,
    ) -> None:
        chip, (num_filters, _, self._num_taps) = emulator.program.chip, emulator.program.shape
        self._blocks, self._noise, self._plan = blocks, noise, plan_for(self._num_taps)
        self._samples, self._input_range = samples.contiguous().numpy(), np.float32(input_range)
        self._dac_top, self._top = (0 if part.bits is None else top_code(part.bits) for part in (chip.inputs, chip.adc))
        drive, clipped = self._drive()
        self.clipping = Clipping(samples.numel(), clipped)
        self._reads = [
            (weight, rows.numpy(), None if power is None or power is rows else power.numpy())
            for weight, rows, power in emulator.reads(torch.from_numpy(drive), emulator.is_noisy)
        ]
        self._gains, self._factors = ([part.detach().numpy() for part in parts] for parts in (gains, factors))
        self._shape = len(gains[0]), samples.shape[1], num_filters, samples.shape[3] - self._num_taps + 1

    def _drive(self) -> tuple[np.ndarray, int]:
        if not self._dac_top:
            return self._samples / self._input_range, 0
        drive, top = np.empty_like(self._samples), np.float32(self._dac_top)
        return drive, layer_kernels.drive_values(self._samples.ravel(), self._input_range, top, drive.ravel())

    def _each_piece(self, work: Callable[[_Piece], _Result]) -> Iterator[tuple[_Piece, _Result]]:
        """In a fixed order, so that sums do not depend on the threads."""
        (num_chips, num_items, _, length), size = self._shape, self._plan.group - self._num_taps + 1
        times = (slice(first, min(first + size, length)) for first in range(0, length, size))
        pieces = [_Piece(*place) for place in product(range(num_chips), range(num_items), times)]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            yield from zip(pieces, pool.map(work, pieces), strict=True)

    def _under(self, rows: np.ndarray, piece: _Piece) -> np.ndarray:
        """Of an array that is shaped as the samples, what a piece's scores depend on."""
        return rows[piece.chip % len(rows), piece.item, :, piece.times.start : piece.times.stop + self._num_taps - 1]

    def _block_reads(self, piece: _Piece, read: int) -> Iterator[tuple[_BlockInputs, Converters]]:
        """For each block, the arguments of ``read_group`` that come before its converters, and those."""

        def transform(rows: np.ndarray) -> np.ndarray:
            return signal_spectra(np.ascontiguousarray(self._under(rows, piece)), 1, self._plan)[0]

        (weight, rows, power), chip = self._reads[read], piece.chip
        signal, counts = transform(rows), np.array([gains.shape[1] for gains in self._gains])
        squares = signal if power is None else transform(power)
        owners, firsts = np.repeat(np.arange(len(counts)), counts), counts.cumsum() - counts
        lines = np.arange(len(owners)) + ((chip * self._shape[1] + piece.item) * counts - firsts)[owners]
        keys = self._noise.line_keys(0, owners * len(self._reads) + read, lines)
        starts = self._noise.page_starts(keys, piece.times.start, piece.length)
        for block, first, gains, factors in zip(self._blocks, firsts, self._gains, self._factors, strict=True):
            pages = Pages(normal_table(), starts[first:], piece.times.start % PAGE)
            kernels = block.folded.channels, block.means[chip].ravel(), block.variances[chip].ravel()
            yield (
                (signal, squares, *kernels, self._plan, pages),
                Converters(gains[chip], self._top, weight * factors[chip], block.folded.block.filters),
            )

    def forward(self) -> Tensor:
        """The scores (chips, batch, filters, time)."""
        scores = np.empty(self._shape, np.float32)

        def work(piece: _Piece) -> int:
            part, clipped = empty_lanes(self._shape[2], piece.length, self._plan), 0
            for read in range(len(self._reads)):
                for inputs, converters in self._block_reads(piece, read):
                    clipped += read_group(*inputs, converters, part, 0, piece.length)
            scores[piece.chip, piece.item, :, piece.times] = rows_out_of_lanes(part, self._plan.hop, piece.length)
            return clipped

        num_lines = sum(gains.shape[1] for gains in self._gains) if self._top else 0
        conversions = num_lines * len(self._reads) * scores[:, :, 0].size
        self.clipping += Clipping(0, 0, conversions, sum(clipped for _, clipped in self._each_piece(work)))
        return torch.from_numpy(scores)

    def backward(self, upstream: Tensor, to_samples: bool, to_means: bool) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The gradients of the samples, the means and the factors. Those that are not asked for are zero."""
        by_samples = np.zeros_like(self._samples)
        by_spectra = [np.zeros_like(block.means) for block in self._blocks]
        by_factors = [np.zeros_like(factors) for factors in self._factors]
        # A drive's gradient is scaled to the samples', and taken from the last read alone, as in ``split_reads``.
        scale = 1 / (self._reads[-1][0] * float(self._input_range))
        reverses = [_spectra(scale * block.kernels.flip(3).transpose(1, 2)) for block in self._blocks if to_samples]
        for piece, shares in self._each_piece(partial(self._back, upstream.numpy(), reverses, to_means)):
            self._under(by_samples, piece)[:] += shares.by_drive
            for totals, parts in ((by_spectra, shares.by_spectra), (by_factors, shares.by_factors)):
                for index, part in parts:
                    totals[index][piece.chip] += part
        if self._dac_top:
            top = np.float32(self._dac_top)
            layer_kernels.stop_where_clipped(self._samples.ravel(), self._input_range, top, by_samples.ravel())
        by_means = [block.by_mean(part) for block, part in zip(self._blocks, by_spectra, strict=True)]
        return torch.from_numpy(by_samples), by_means, [torch.from_numpy(part) for part in by_factors]

    def _back(self, upstream: np.ndarray, reverses: list[np.ndarray], to_means: bool, piece: _Piece) -> _Shares:
        """The readings' gradient, behind zeros, is correlated with the reversed kernels and with the rows."""
        upstream, plan = np.ascontiguousarray(upstream[piece.chip, piece.item, :, piece.times]), self._plan
        shares = _Shares(np.zeros(self._under(self._samples, piece).shape, np.float32), [], [])
        for read, (weight, rows, _) in enumerate(self._reads):
            apart = _frames_apart(self._under(rows, piece), plan) if to_means else None
            for index, (inputs, converters) in enumerate(self._block_reads(piece, read)):
                channels, gains = self._blocks[index].folded.channels, converters.gains
                codes = empty_lanes(len(gains), piece.length, plan)
                read_group(*inputs, Converters(gains, 0, np.diag(gains), np.arange(len(gains))), codes, 0, piece.length)
                codes = rows_out_of_lanes(codes, plan.hop, piece.length)
                by_readings, by_factors = layer_kernels.pass_converters(codes, upstream, converters, self._num_taps - 1)
                spectra = signal_spectra(by_readings, 1, plan)[0]
                shares.by_factors.append((index, weight * by_factors))
                if apart is not None:
                    shares.by_spectra.append((index, layer_kernels.cross_spectra(apart, channels, spectra)))
                if reverses and read == len(self._reads) - 1:
                    kernels = reverses[index][piece.chip]
                    layer_kernels.add_row_gradients(spectra, channels, kernels, plan, shares.by_drive)
        return shares


def _frames_apart(rows: np.ndarray, plan: Plan) -> np.ndarray:
    """The spectra of a group whose frames do not overlap, but end in zeros."""
    frames = np.zeros((len(rows), FRAMES, plan.size), np.float32)
    for frame in range(FRAMES):
        part = rows[:, frame * plan.hop : (frame + 1) * plan.hop]
        frames[:, frame, : part.shape[1]] = part
    return signal_spectra(frames.reshape(len(rows), -1), 1, plan._replace(hop=plan.size))[0]
