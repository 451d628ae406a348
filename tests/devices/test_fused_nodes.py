"""What is one node on a GPU, and several on the CPU, stays on the layer-wise path."""

from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import nnopt
from tests.devices.support import data, descend, network, same
from tests.devices.test_methods import structured_fit
from tests.least_squares.programs import slope

LM = nnopt.LevenbergMarquardt


class Cell(nn.Module):
    def __init__(self, kind, width):
        super().__init__()
        self.cell = kind(width, width)

    def forward(self, x):
        state = self.cell(x, self.cell(x))
        return state[0] * state[1] if isinstance(state, tuple) else state


class Sequence(nn.Module):
    """It reads each sample as three steps of two numbers."""

    def __init__(self, layer, _):
        super().__init__()
        self.layer = layer()

    def forward(self, x):
        outputs = self.layer(x.view(-1, 3, 2))
        return (outputs[0] if isinstance(outputs, tuple) else outputs).reshape(-1, 6)


def without_input_weights(width):
    layer = Cell(nn.LSTMCell, width)
    layer.cell.weight_ih.requires_grad_(False)
    return layer


LAYERS = {
    "Linear": nn.Identity,
    "Linear on a sequence": partial(Sequence, lambda: nn.Linear(2, 2)),
    "weight norm": lambda width: nn.utils.parametrizations.weight_norm(nn.Linear(width, width)),
    "RMSNorm": nn.RMSNorm,
    "RMSNorm on a sequence": partial(Sequence, lambda: nn.RMSNorm((3, 2))),
    "LSTMCell": partial(Cell, nn.LSTMCell),
    "LSTMCell, partly frozen": without_input_weights,
    "GRUCell": partial(Cell, nn.GRUCell),
    "LSTM": partial(Sequence, lambda: nn.LSTM(2, 2, batch_first=True)),
    "GRU": partial(Sequence, lambda: nn.GRU(2, 1, batch_first=True, bidirectional=True)),
}


@pytest.fixture(params=["as it is", "linear is one node"])
def backend(request):
    if request.param == "as it is":
        return nullcontext()
    return request.getfixturevalue("stand_in").switched(request.param)


@pytest.mark.parametrize("has_derivative", [False, True], ids=["values", "derivatives"])
@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_takes_the_step_of_the_cpu_and_is_as_fast(layer, has_derivative, device, backend):
    def step(device):
        model, (x, y) = network(device, LAYERS[layer]), data(device, 12)
        optimizer = LM(model.parameters(), geodesic=False)
        outputs = (lambda: model(x) + slope(model, x)[:, :2]) if has_derivative else lambda: model(x)
        return descend(optimizer, lambda: F.mse_loss(outputs(), y), 1), optimizer.stats["fast_path"]

    wanted, wanted_share = step("cpu")
    with backend:
        got, share = step(device)
    same(got, wanted)
    assert share >= wanted_share > 0.5


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("kind", ["mixed", "unrolled"])
def test_structure_is_found_above_linear_layers_that_are_one_node(kind, device, stand_in):
    with stand_in.switched("linear is one node"):
        got, paths = structured_fit(kind, LM, device)
    wanted, wanted_paths = structured_fit(kind, LM, "cpu")
    same(got, wanted, 1e-6)
    assert paths == wanted_paths


@pytest.mark.parametrize("is_squared_first", [True, False])
def test_dropout_in_a_loss_is_a_product_with_its_mask(is_squared_first, device):
    def result(dropped):
        model, (x, y) = network(device), data(device)
        if is_squared_first:
            return descend(LM(model.parameters()), lambda: dropped((model(x) - y).square()).mean(), 2)
        return descend(LM(model.parameters()), lambda: dropped(model(x) - y).square().mean(), 2)

    by_hand = result(lambda values: values * F.dropout(torch.ones_like(values), 0.3))
    same(result(partial(F.dropout, p=0.3)), by_hand)
