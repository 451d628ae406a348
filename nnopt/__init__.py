"""The methods of nonlinear programming, as drop-in ``torch.optim`` optimizers."""

import typing as _typing

from nnopt import line_search
from nnopt.classical.active_set import ActiveSet
from nnopt.classical.conjugate_gradient import ConjugateGradient
from nnopt.classical.coordinate_descent import CoordinateDescent
from nnopt.classical.newton import Newton
from nnopt.classical.steepest_descent import SteepestDescent
from nnopt.classical.trust_region import TrustRegionNewton
from nnopt.core.closure.statistics import frozen_statistics
from nnopt.core.minimize import minimize
from nnopt.core.status import Status
from nnopt.error_bars import covariance, standard_errors
from nnopt.first_order.adam import Adam, AdamW
from nnopt.first_order.heavy_ball import HeavyBall
from nnopt.first_order.incremental import IncrementalGradient
from nnopt.first_order.momentum import Momentum
from nnopt.first_order.nesterov import Nesterov
from nnopt.least_squares.gauss_newton import GaussNewton
from nnopt.least_squares.levenberg_marquardt import LevenbergMarquardt
from nnopt.many_fits.fits import fit_many
from nnopt.quasi_newton.bfgs import BFGS
from nnopt.quasi_newton.lbfgs import LBFGS
from nnopt.quasi_newton.stochastic_lbfgs import StochasticLBFGS
from nnopt.schedules import HalvingLR, HarmonicLR

__all__ = [
    "BFGS",
    "LBFGS",
    "ActiveSet",
    "Adam",
    "AdamW",
    "ConjugateGradient",
    "CoordinateDescent",
    "GaussNewton",
    "HalvingLR",
    "HarmonicLR",
    "HeavyBall",
    "IncrementalGradient",
    "LevenbergMarquardt",
    "Momentum",
    "Nesterov",
    "Newton",
    "Status",
    "SteepestDescent",
    "StochasticLBFGS",
    "TrustRegionNewton",
    "covariance",
    "fit_many",
    "frozen_statistics",
    "line_search",
    "minimize",
    "standard_errors",
]

__version__: str
"""The installed version, or "0+unknown" in a checkout that is not installed."""


def _attribute(name: str) -> str:
    """Look the version up when it is asked for, since that searches all the installed packages."""
    if name != "__version__":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from importlib import metadata

    try:
        return metadata.version(__name__)
    except metadata.PackageNotFoundError:
        return "0+unknown"


if not _typing.TYPE_CHECKING:  # a type checker would otherwise accept any misspelt name
    __getattr__ = _attribute
