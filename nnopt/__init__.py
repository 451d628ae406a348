"""The methods of nonlinear programming, as drop-in ``torch.optim`` optimizers."""

from nnopt.first_order.adam import Adam, AdamW
from nnopt.first_order.heavy_ball import HeavyBall
from nnopt.first_order.incremental import IncrementalGradient
from nnopt.first_order.momentum import Momentum
from nnopt.first_order.nesterov import Nesterov
from nnopt.schedules import HalvingLR, HarmonicLR

__all__ = [
    "Adam",
    "AdamW",
    "HalvingLR",
    "HarmonicLR",
    "HeavyBall",
    "IncrementalGradient",
    "Momentum",
    "Nesterov",
]
