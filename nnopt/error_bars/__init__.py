"""Error bars of fitted parameters, and of what is computed from them."""

from nnopt.error_bars.delta_method import standard_errors
from nnopt.error_bars.of_fit import covariance

__all__ = ["covariance", "standard_errors"]
