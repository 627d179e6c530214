"""Moving a torch model onto crossbars."""

import copy
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xbar_sort.chip import Chip
from xbar_sort.chip.cards import ChipLike, load_chip
from xbar_sort.errors import XbarWarning
from xbar_sort.nn.cores import checked_seed
from xbar_sort.nn.layers import CrossbarConv1d, CrossbarLayer, CrossbarLinear

_CONVERTIBLE = (nn.Conv1d, nn.Linear, CrossbarConv1d, CrossbarLinear)


def convert_layers(
    model: nn.Module,
    chip: ChipLike = "default",
    *,
    seed: int | None = None,
    calibration: Tensor | None = None,
) -> nn.Module:
    """Return a copy of a model whose ``Conv1d`` and ``Linear`` layers run on an emulated chip.

    Other layers with a weight matrix, subclasses of those two among them, stay digital and are named in a warning.
    Layers that are on a chip already move to this one, and lose their calibration.

    Parameters
    ----------
    model : torch.nn.Module
        The model to copy. It is not changed.
    chip : Chip, str or path
        A chip, or the name or path of a card (a hardware configuration).
    seed : int or None
        Selects the simulated instance of the chip, on which each layer has its own cores. By default it is drawn
        from torch's generator.
    calibration : Tensor or None
        A typical input of the model. Each layer sets its DAC and ADC ranges from what reaches it.

    Returns
    -------
    torch.nn.Module
        The copy, with `CrossbarConv1d` and `CrossbarLinear` in place of torch's layers.

    Examples
    --------
    >>> import torch
    >>> import xbar_sort as xs
    >>> model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.ReLU(), torch.nn.Linear(4, 2))
    >>> samples = torch.randn(16, 8)
    >>> on_chip = xs.convert_layers(model, "default", seed=0, calibration=samples).eval()
    >>> type(on_chip[0]).__name__, on_chip(samples).shape
    ('CrossbarLinear', torch.Size([16, 2]))
    """
    chip = load_chip(chip)
    holder = nn.ModuleDict({"model": copy.deepcopy(model)})
    seeds = np.random.default_rng(checked_seed(seed))
    converted: dict[nn.Module, CrossbarLayer] = {}
    for path, module in list(holder.named_modules(remove_duplicate=False)):
        if type(module) in _CONVERTIBLE and isinstance(module.weight, nn.Parameter):
            if module not in converted:
                converted[module] = _convert(module, chip, int(seeds.integers(2**62)))
            holder.set_submodule(path, converted[module])
        elif isinstance(module, nn.TransformerEncoderLayer):
            # Its fused eval path reads the weights and never calls the layers. This switches that path off.
            module.activation_relu_or_gelu = 0
        elif isinstance(module, nn.TransformerEncoder):
            module.use_nested_tensor = False
    digital = [
        path or type(module).__name__
        for path, module in holder["model"].named_modules()
        if not isinstance(module, CrossbarLayer) and any(p.ndim > 1 for p in module.parameters(recurse=False))
    ]
    if digital:
        warnings.warn(f"these layers stay digital and exact: {', '.join(digital)}", XbarWarning, stacklevel=2)
    if calibration is not None:
        _calibrate(holder["model"], list(converted.values()), calibration)
    elif any(isinstance(old, CrossbarLayer) and old.cores.adc_range.any() for old in converted):
        warnings.warn(
            "the layers' calibration was for their former chip and is dropped; pass calibration=",
            XbarWarning,
            stacklevel=2,
        )
    return holder["model"]


def _convert(module: nn.Module, chip: Chip, seed: int) -> CrossbarLayer:
    layer: CrossbarLayer
    assert isinstance(module, nn.Conv1d | nn.Linear)
    shared: dict[str, Any] = {
        "device": module.weight.device,
        "dtype": module.weight.dtype,
        "chip": chip,
        "seed": seed,
        "num_chips": getattr(module, "num_chips", None),
    }
    if isinstance(module, nn.Conv1d):
        names = ("kernel_size", "stride", "padding", "dilation", "groups", "padding_mode")
        shape = {name: getattr(module, name) for name in names}
        layer = CrossbarConv1d(module.in_channels, module.out_channels, **shape, **shared)
    else:
        layer = CrossbarLinear(module.in_features, module.out_features, **shared)
    # The copy's own parameters move over, so tied and frozen weights stay so. Hooks can change the output.
    layer.weight, layer.bias = module.weight, module.bias
    vars(layer).update({name: hooks for name, hooks in vars(module).items() if name.startswith("_forward_")})
    return layer.train(module.training)


def _calibrate(model: nn.Module, layers: list[CrossbarLayer], calibration: Tensor) -> None:
    """Calibrate each layer on the inputs that reach it in one pass of the model.

    A layer that is called several times is calibrated anew for each call, and finally on all of them together.
    """
    modes = {module: module.training for module in model.modules()}
    seen: dict[CrossbarLayer, list[Tensor]] = {layer: [] for layer in layers}

    def calibrate_call(layer: CrossbarLayer, args: tuple[Tensor, ...], kwargs: dict[str, Tensor]) -> None:
        input = args[0] if args else kwargs["input"]
        if input.any():
            seen[layer].append(input.clone())
            layer.calibrate(input)

    hooks = [layer.register_forward_pre_hook(calibrate_call, with_kwargs=True) for layer in layers]
    with torch.no_grad():
        model.eval()(calibration)
    for hook in hooks:
        hook.remove()
    for module, training in modes.items():
        module.training = training
    for layer, inputs in seen.items():
        if len(inputs) > 1:
            layer.calibrate(*inputs)
    missed = [path or type(module).__name__ for path, module in model.named_modules() if seen.get(module) == []]
    if missed:
        warnings.warn(
            f"no calibration input reached these layers, so their inputs span ±1: {', '.join(missed)}",
            XbarWarning,
            stacklevel=3,
        )
