"""Cross-correlation in torch, directly or by FFT. Neither way reverses the kernel or pads the signal.

Signals are (chips, batch, channels, samples) and kernels (chips, outputs, channels, taps), where either
may have 1 for chips. Each is transformed once and can then be used many times.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

# Below this many taps a direct product beats the transforms.
MIN_FFT_TAPS = 16
# Up to this many channels a running sum beats a batched matrix product and its transposes.
_MAX_SUMMED_CHANNELS = 8


@dataclass(frozen=True)
class Direct:
    """Correlation by ``conv1d``."""

    num_taps: int
    stride: int = 1
    dilation: int = 1

    @property
    def span(self) -> int:
        """The number of samples that the dilated kernel covers."""
        return (self.num_taps - 1) * self.dilation + 1

    def signal(self, samples: Tensor) -> Tensor:
        return samples

    def kernel(self, weights: Tensor) -> Tensor:
        return weights

    def apply(self, signal: Tensor, kernel: Tensor, num_samples: int) -> Tensor:
        """Correlate a signal that was ``num_samples`` long, giving (chips, batch, outputs, time)."""
        num_chips = max(len(signal), len(kernel))
        kernel = kernel.expand(num_chips, -1, -1, -1).flatten(0, 1)
        stacked = signal.transpose(0, 1).flatten(1, 2)
        output = functional.conv1d(stacked, kernel, None, self.stride, 0, self.dilation, len(signal))
        return output.unflatten(1, (num_chips, -1)).transpose(0, 1)


@dataclass(frozen=True)
class OverlapSave(Direct):
    """Correlation by the FFT of overlapping frames, batched over channels and outputs."""

    @property
    def frame(self) -> int:
        """The size of one FFT."""
        return max(256, 1 << (6 * self.span).bit_length())

    @property
    def hop(self) -> int:
        """The number of valid outputs of one FFT."""
        return self.frame - self.span + 1

    def signal(self, samples: Tensor) -> Tensor:
        num_outputs = samples.shape[-1] - self.span + 1
        padded = functional.pad(samples, (0, -num_outputs % self.hop))
        return torch.fft.rfft(padded.unfold(-1, self.frame, self.hop))

    def kernel(self, weights: Tensor) -> Tensor:
        if self.dilation > 1:
            weights = functional.pad(weights[..., None], (0, self.dilation - 1)).flatten(-2)
        return torch.fft.rfft(weights, self.frame).conj_physical()

    def apply(self, signal: Tensor, kernel: Tensor, num_samples: int) -> Tensor:
        if signal.shape[2] > _MAX_SUMMED_CHANNELS:
            product = torch.einsum("ibcnf,iocf->ibonf", signal, kernel)
        else:
            signals, kernels = signal[:, :, None].unbind(3), kernel[:, None, :, :, None].unbind(3)
            product = signals[0] * kernels[0]
            for channel, weights in zip(signals[1:], kernels[1:], strict=True):
                product.addcmul_(channel, weights)
        output = torch.fft.irfft(product, self.frame)[..., : self.hop].flatten(-2)
        return output[..., : num_samples - self.span + 1 : self.stride]


def choose_correlation(num_taps: int, stride: int = 1, dilation: int = 1) -> Direct:
    """Return the quicker method for a kernel of this size."""
    kind = OverlapSave if num_taps >= MIN_FFT_TAPS * stride else Direct
    return kind(num_taps, stride, dilation)
