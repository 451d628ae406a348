"""The methods of nonlinear programming, as drop-in ``torch.optim`` optimizers."""

from nnopt import line_search
from nnopt.core.minimize import minimize
from nnopt.core.statistics import frozen_statistics
from nnopt.core.status import Status
from nnopt.first_order.adam import Adam, AdamW
from nnopt.first_order.heavy_ball import HeavyBall
from nnopt.first_order.incremental import IncrementalGradient
from nnopt.first_order.momentum import Momentum
from nnopt.first_order.nesterov import Nesterov
from nnopt.least_squares.gauss_newton import GaussNewton
from nnopt.least_squares.levenberg_marquardt import LevenbergMarquardt
from nnopt.quasi_newton.lbfgs import LBFGS
from nnopt.quasi_newton.stochastic_lbfgs import StochasticLBFGS
from nnopt.schedules import HalvingLR, HarmonicLR

__all__ = [
    "LBFGS",
    "Adam",
    "AdamW",
    "GaussNewton",
    "HalvingLR",
    "HarmonicLR",
    "HeavyBall",
    "IncrementalGradient",
    "LevenbergMarquardt",
    "Momentum",
    "Nesterov",
    "Status",
    "StochasticLBFGS",
    "frozen_statistics",
    "line_search",
    "minimize",
]
