"""The optimiser of fine-tuning."""

import numpy as np
import torch
from torch import Tensor

from xbar_sort.sorting.training.surrogate_loss import SurrogateLoss

# At the full rate a step moves a filter by this share of its norm, and a column's scale by this share.
_LEVEL_RATE = 0.2
_SCALE_RATE = 0.06
_MAX_LEVEL_STEP = 0.3
_MOMENTUM = 0.7
# All levels of a column but one stay below this, so that the one alone takes the gradient of the scale.
_BELOW_TOP = 0.999


class Optimiser:
    """Trains weights in the form that the chip stores: levels in [-1, 1] times a scale.

    A cell's error is in proportion to the scale. Training it apart from the levels lets many weights saturate
    at once, where the gradient of a maximum would trim one weight a step.
    """

    def __init__(self, surrogate: SurrogateLoss, start: Tensor, needed: Tensor) -> None:
        group, scaling = surrogate.group, surrogate.chip.weights.scaling
        groups = np.zeros(start.shape, np.int64) + np.arange(len(start))[:, None, None]
        if scaling == "column":
            for index, block in enumerate(group.blocks):
                groups[block.filters[:, None], block.channels, block.taps] += index * len(start)
        sizes = start.abs().cpu().numpy()
        largest_first = np.argsort(-sizes, axis=None, kind="stable")
        _, first, inverse = np.unique(groups.ravel()[largest_first], return_index=True, return_inverse=True)
        tops = largest_first[first]
        groups.flat[largest_first] = inverse
        peaks = sizes.ravel()[tops][groups]
        trained = (np.arange(len(start)) < group.num_trained)[:, None, None]
        free = trained & (peaks > 0)
        free.flat[tops] = False

        self._groups = torch.from_numpy(groups).to(start.device)
        self._free = surrogate.tensor(free) * needed
        peaks = np.where(peaks > 0, peaks, 1)
        self._levels = self._bounded(start / surrogate.tensor(peaks)).requires_grad_()
        # Under one scale for the chip, every filter does best to reach it.
        self._peaks = surrogate.tensor(np.where(trained & (scaling == "global"), 1, peaks))
        self._scalable = surrogate.tensor(trained & (scaling == "column"))
        self._log_scales = start.new_zeros(len(tops), requires_grad=True)
        self._adam = torch.optim.Adam([self._log_scales], betas=(0.9, 0.99), eps=1e-12)
        self._momentum = torch.zeros_like(start)

        variances = np.einsum("fcc->c", surrogate.spectrum).real / len(surrogate.spectrum)
        usual = np.median(variances[variances > 0]) if variances.any() else 1.0
        inverses = np.linalg.inv(surrogate.spectrum / usual + np.eye(len(variances)))
        self._whitening = torch.from_numpy(inverses.astype(np.complex64)).to(start.device)

    def weights(self) -> Tensor:
        return self._levels * self._scales()

    def step(self, loss: Tensor, pace: float) -> None:
        """Take one step along the whitened gradient. A plain gradient would let in the noise's strongest bands."""
        by_level, by_scale = (
            part.nan_to_num(0, 0, 0) for part in torch.autograd.grad(loss, [self._levels, self._log_scales])
        )
        with torch.no_grad():
            levels, scales = self._levels, self._scales()
            pinned = (levels.abs() >= _BELOW_TOP) & (by_level * levels < 0)
            gradient = _normalised(by_level / scales * self._free * ~pinned)
            size = 2 * (len(self._whitening) - 1)
            whitened = torch.einsum("fcd,udf->ucf", self._whitening, torch.fft.rfft(gradient, size))
            direction = torch.fft.irfft(whitened, size)[..., : levels.shape[2]] * self._free
            self._momentum.lerp_(_normalised(direction), 1 - _MOMENTUM)
            length = pace * _LEVEL_RATE * torch.linalg.vector_norm(levels * scales, dim=(1, 2), keepdim=True)
            change = (length * _normalised(self._momentum) / scales).clamp(-_MAX_LEVEL_STEP, _MAX_LEVEL_STEP)
            levels.copy_(self._bounded(levels - change))
        self._log_scales.grad, self._adam.param_groups[0]["lr"] = by_scale, pace * _SCALE_RATE
        self._adam.step()

    def _scales(self) -> Tensor:
        return self._peaks * (self._log_scales[self._groups] * self._scalable).exp()

    def _bounded(self, levels: Tensor) -> Tensor:
        return torch.where(self._free > 0, levels.clamp(-_BELOW_TOP, _BELOW_TOP), levels)


def _normalised(filters: Tensor) -> Tensor:
    return filters / torch.linalg.vector_norm(filters, dim=(1, 2), keepdim=True).clamp_min(1e-30)
