"""Rules for how far to go along a direction. Pass one as ``line_search_fn`` to set its constants."""

from nnopt.line_search.armijo import Armijo
from nnopt.line_search.exact import Exact
from nnopt.line_search.goldstein import Goldstein
from nnopt.line_search.wolfe import StrongWolfe, Wolfe

__all__ = ["Armijo", "Exact", "Goldstein", "StrongWolfe", "Wolfe"]
