"""Your own problem. Run it with: nnopt compare examples/spirals.py:spirals"""

import torch
from torch import nn

from nnopt.runner import Problem


def spirals() -> Problem:
    radius, label = torch.rand(2000), torch.randint(2, (2000,))
    angle = 6 * radius + torch.pi * label
    x = 3 * radius[:, None] * torch.stack([angle.cos(), angle.sin()], 1) + 0.05 * torch.randn(2000, 2)
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 2))
    return Problem(
        model, nn.CrossEntropyLoss(), train=(x[:1500], label[:1500]), test=(x[1500:], label[1500:])
    )
