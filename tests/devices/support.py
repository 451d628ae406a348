"""Small problems that are the same on every device."""

import torch
import torch.nn.functional as F
from torch import nn

from tests import methods


def network(device, middle=nn.Identity, dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 6), middle(6), nn.Tanh(), nn.Linear(6, 2)).to(device, dtype)


def data(device, rows=40, dtype=torch.float64):
    return [each.to(device) for each in methods.data(dtype, rows)]


def misfit(model, rows=40):
    weight = next(model.parameters())
    x, y = data(weight.device, rows, weight.dtype)
    return lambda: F.mse_loss(model(x), y)


def descend(optimizer, loss, steps):
    """Returns the weights, as one vector on the CPU."""
    methods.descend(optimizer, loss, steps)
    return methods.flat(param.detach().cpu() for param in optimizer.param_groups[0]["params"])


def fit(make, model, steps=3, rows=40):
    return descend(make(model.parameters()), misfit(model, rows), steps)


def same(got, wanted, tolerance=1e-8):
    methods.same(got, wanted, tolerance)
