"""One step of each first-order method, beside torch's default and its fused kernels."""

from collections.abc import Callable
from functools import partial

import torch
from timing import flags_on_device, interleaved, mlp, report
from torch import nn
from torchvision.models import resnet18

import nnopt

MODELS = {
    "tiny": lambda: mlp(2, 32, 32, 32, 32, 1),
    "MLP": lambda: mlp(784, 256, 128, 10),
    "ResNet-18": resnet18,
}
PEERS = {
    "torch Adam": torch.optim.Adam,
    "torch Adam, fused": partial(torch.optim.Adam, fused=True),
    "torch AdamW": torch.optim.AdamW,
    "torch AdamW, fused": partial(torch.optim.AdamW, fused=True),
    "torch SGD": partial(torch.optim.SGD, momentum=0.9),
    "torch SGD, fused": partial(torch.optim.SGD, momentum=0.9, fused=True),
}
METHODS = {
    "Adam": (nnopt.Adam, "torch Adam"),
    "AdamW": (nnopt.AdamW, "torch AdamW"),
    "IncrementalGradient": (partial(nnopt.IncrementalGradient, momentum=0.9, cycle_length=10), "torch SGD"),
    "Momentum": (nnopt.Momentum, "torch SGD"),
    "HeavyBall": (nnopt.HeavyBall, "torch SGD"),
    "Nesterov": (nnopt.Nesterov, "torch SGD"),
}


def stepper(model: nn.Module, make: Callable[..., torch.optim.Optimizer]) -> Callable[[], object]:
    return make(model.parameters(), lr=1e-4).step


def main() -> None:
    flags_on_device()
    makers = PEERS | {name: make for name, (make, _) in METHODS.items()}
    for size, build in MODELS.items():
        # One model for all, since where its tensors happen to lie in memory changes the time.
        model = build()
        for param in model.parameters():
            param.grad = torch.randn_like(param)
        times = interleaved({name: stepper(model, make) for name, make in makers.items()}, seconds=8)
        for name, (_, twin) in METHODS.items():
            for peer in (twin, f"{twin}, fused"):
                report(f"{name} step, {size}", times[name], peer, times[peer])


if __name__ == "__main__":
    main()
