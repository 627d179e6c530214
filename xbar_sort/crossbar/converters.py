"""The DAC and the ADC. Both are mid-tread quantisers, with as many codes above zero as below."""

import torch
from torch import Tensor

from xbar_sort.crossbar.encoding import round_through
from xbar_sort.crossbar.periphery import Inputs
from xbar_sort.tensors import has_values


def top_code(bits: int) -> int:
    """Return the largest code, which stands for full scale."""
    return 2 ** (bits - 1) - 1


def convert(values: Tensor, full_scale: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Quantise ``values``. Return the codes and the number clipped. Gradients pass straight through the rest."""
    top = top_code(bits)
    codes = round_through(values * (top / full_scale))
    # Clipping is rare, and a reduction without a mask is several times quicker than counting.
    if codes.device.type == "cpu" and has_values(codes) and codes.numel():
        low, high = torch.aminmax(codes.detach())
        if -top <= low and high <= top:
            return codes, codes.new_zeros((), dtype=torch.long)
    return codes.clamp(-top, top), torch.count_nonzero(codes.abs() > top)


def drive_rows(samples: Tensor, full_scale: Tensor, config: Inputs) -> tuple[Tensor, Tensor]:
    """Apply the DAC. Return the row inputs as shares of full scale, and the number of clipped samples."""
    if config.bits is None:
        return samples / full_scale, samples.new_zeros((), dtype=torch.long)
    codes, clipped = convert(samples, full_scale, config.bits)
    return codes / top_code(config.bits), clipped


def split_reads(drive: Tensor, config: Inputs) -> list[tuple[float, Tensor]]:
    """Split row inputs into analogue reads, each a digital weight and its inputs as shares of full scale.

    A linear cell passes the same charge under a pulse's width as under its height, so both take one read.
    """
    if config.encoding != "bit-serial" or config.bits is None:
        return [(1.0, drive)]
    top = top_code(config.bits)
    codes = (drive.detach() * top).round().int()
    reads = [(2**bit / top, ((codes >> bit) & 1).to(drive.dtype)) for bit in range(config.bits)]
    weight, sign_bit = reads[-1]
    reads[-1] = (-weight, sign_bit - (drive - drive.detach()) / weight)
    return reads
