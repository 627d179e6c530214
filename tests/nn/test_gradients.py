import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

from xbar_sort import CrossbarConv1d, CrossbarLinear, load_chip

WIRES = {"core.row_wire_ohm": 200, "core.column_wire_ohm": 100, "cell.g_off_siemens": 4e-6}


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("taps", "changes"),
    [
        (16, {}),
        (2, {"weights.encoding": "offset", "weights.scaling": "global"}),
        (2, {"cell.device_spread": 0.2, "cell.cycle_spread": 0.2, "cell.stuck_on": 0.1}),
        (2, {**WIRES, "core.wire_solver": "exact"}),
        (2, {**WIRES, "core.wire_solver": "fast"}),
        (2, {**WIRES, "core.idle_lines": "floating", "core.rows": 5, "core.columns": 5}),
    ],
    ids=str,
)
def test_gradcheck_passes_on_the_smooth_parts(taps, changes):
    layer = CrossbarConv1d(2, 2, taps, chip=load_chip("ideal", changes), dtype=torch.float64)

    def run(x, weight):
        torch.default_generator.manual_seed(1)
        return functional_call(layer, {"weight": weight}, x)

    x = torch.randn(1, 2, taps + 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(run, (x, layer.weight.detach().requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("encoding", ["differential", "offset"])
@pytest.mark.parametrize("bits_per_cell", [None, 1, 3])
@pytest.mark.parametrize("inputs", ["amplitude", "bit-serial"])
@pytest.mark.parametrize("adc_bits", [None, 12])
def test_gradients_pass_straight_through_rounding(encoding, bits_per_cell, inputs, adc_bits):
    weights = {"bits": 4, "encoding": encoding, "bits_per_cell": bits_per_cell}
    converters = {"inputs": {"bits": 4, "encoding": inputs}, "adc": {"bits": adc_bits, "full_scale": 8}}
    layer = CrossbarLinear(6, 3, bias=False, chip=load_chip("ideal", {"weights": weights, **converters}))
    levels = torch.randint(-14, 15, (3, 6)) / 15
    levels[:, 0], levels[:, 1] = 1, 0
    layer.weight.data = levels
    x, upstream = (torch.randint(-7, 8, (20, 6)) / 7).requires_grad_(), torch.randn(20, 3)
    for training in (True, False):
        gradients = torch.autograd.grad(layer.train(training)(x), [x, layer.weight], upstream)
        assert_close(gradients, (upstream @ levels, upstream.T @ x), rtol=0, atol=0.08)


def test_a_clipped_input_has_no_gradient():
    layer = CrossbarLinear(3, 1, chip=load_chip("ideal", {"inputs.bits": 8}))
    x = torch.tensor([0.5, 1.0, 3.0], requires_grad=True)
    layer(x).backward()
    assert_close(x.grad, layer.weight[0].detach() * torch.tensor([1, 1, 0]))


def test_the_spread_of_binary_states_does_not_scale_the_gradient():
    layer = CrossbarLinear(8, 4, chip="shi2022")
    nn.init.zeros_(layer.weight)
    layer(torch.ones(8)).sum().backward()
    assert_close(layer.weight.grad, torch.ones(4, 8))


@pytest.mark.parametrize(("card", "floor"), [("default", 0.1), ("shi2022", 0.2), ("tiled-256", 0.02)])
def test_zero_weights_learn(card, floor):
    layer, teacher = CrossbarConv1d(2, 3, 6, bias=False, chip=card), nn.Conv1d(2, 3, 6, bias=False)
    nn.init.zeros_(layer.weight)
    x = torch.randn(8, 2, 40) / 4
    wanted, optimiser = teacher(x).detach(), torch.optim.SGD(layer.parameters(), lr=3)
    for _ in range(40):
        optimiser.zero_grad()
        (layer(x) - wanted).square().mean().backward()
        optimiser.step()
    assert (layer.eval()(x) - wanted).square().mean() < floor * wanted.square().mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a crossbar layer clipped")
@pytest.mark.parametrize("card", ["default", "shi2022"])
def test_two_layers_learn_what_one_cannot(card):
    model = nn.Sequential(CrossbarLinear(2, 24, chip=card), nn.Tanh(), CrossbarLinear(24, 2, chip=card))
    x = 2 * torch.rand(200, 2) - 1
    x = x[x.abs().amin(1) > 0.2]
    labels, optimiser = (x.prod(1) > 0).long(), torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(80):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x), labels).backward()
        optimiser.step()
    assert (model.eval()(x).argmax(1) == labels).float().mean() > 0.85
