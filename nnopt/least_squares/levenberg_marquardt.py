"""The Levenberg-Marquardt method.

At x, the residuals r are replaced by their linear model r + Js, which makes the loss quadratic in the step s, with
the gradient g = Jᵀr and the matrix JᵀJ. That model holds only near x, so the step solves

    (JᵀJ + λD)s = −g.

This is the model's minimiser within a trust region, whose radius shrinks as the damping λ grows (Nocedal and Wright,
Numerical Optimization, section 10.3, lemma 10.2). For a small λ it is the Gauss-Newton step, and for a large one a
short step downhill. As in Marquardt's paper, the method steers λ itself and not the radius. The loop has the form of
the book's algorithm 4.1:

1. Solve for the step, and find the decrease that the model predicts.
2. Try the step. The gain ratio is the actual decrease over the predicted one.
3. If the loss rose, raise λ and go back to 1. Otherwise accept the step, and set the next λ by the gain ratio.

It departs from the book in three ways. Any step that does not raise the loss is accepted. A gain ratio counts as good
from ½, not ¾. And a corrected step is still measured against the prediction for the straight one.

The loop is in `base`. The solve and the rules for λ are its strategy, in `step/damped`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.options import Check, checked, flag, integer, one_of, optional, options_of, positive
from nnopt.least_squares.adjustments.balancing import Balancing, balance_option
from nnopt.least_squares.adjustments.detached import DetachedWeights
from nnopt.least_squares.adjustments.weight_decay import ChosenDecay, GivenDecay, decay_option
from nnopt.least_squares.base import LeastSquaresMethod
from nnopt.least_squares.chooser import strategy_option
from nnopt.least_squares.step.damping import Damping
from nnopt.line_search.registry import search_option

_LEFTOVER_LR = 0.1  # the rates of first-order methods, and the defaults of libraries, are this or less


class LevenbergMarquardt(LeastSquaresMethod):
    """Damped Gauss-Newton steps, for fitting networks and curves to high accuracy.

        x ← x + lr·s,   (JᵀJ + λD)s = −g

    A step is accepted only if it does not raise the loss. λ follows the ratio of the actual decrease to the
    predicted one. If that ratio is poor, the step is first bent along the valley (geodesic acceleration).

    The closure is the one for ``torch.optim.LBFGS``, or returns the loss without ``backward()``. That loss is made
    of squares, cross-entropies or other elementwise functions of the outputs; docs/least-squares.md lists them. Or
    the closure returns residuals r, as a tensor with several elements or a tuple of tensors, and the loss is ½Σr².
    It may use a new batch in each step.

    Args:
        max_iter, max_eval, tolerance_grad, tolerance_change, bounds, maximize, process_group: as for `LBFGS`.
        history_size, line_search_fn: unused. They are taken so that it can replace torch's ``LBFGS`` as it stands.
        damping: the first λ.
        scaling: D is the mean diagonal of JᵀJ times I for ``"identity"``, which suits networks, and that diagonal
            itself for ``"jacobian"``, which suits parameters in different units. ``"auto"`` takes the second
            if the Jacobian shows such units, or for up to 500 parameters with at most one matrix among them.
            It switches if one finds no step.
            With a sketch, ``"auto"`` takes a root of each layer's Kronecker factors.
        weight_decay: adds ½·weight_decay·‖w‖² to what is minimised, by group. ``"auto"`` chooses it from the data.
        geodesic: whether steps are bent.
        balance: whether the loss's terms are brought to one scale on the way to its minimum, which stays that of
            your own weights. ``"auto"`` does so for a network whose terms are squares that differ much in scale.
        solver: ``"auto"`` chooses the quickest. ``"normal"`` and ``"qr"`` solve in parameter space, ``"residual"``
            in residual space, ``"sketch"`` with random combinations of the rows, and ``"cg"`` without a matrix.
        strategy: how a step is found. ``"damped"`` is Marquardt's way. ``"quasi_newton"`` takes a round of L-BFGS
            steps, preconditioned by a sample of J's rows. ``"auto"`` takes those where J is dear, while they gain more.
        memory_budget: the bytes that a solve may take.
        max_cg_iter: the most iterations of a matrix-free solve.

    Example:
        >>> import nnopt, torch
        >>> t = torch.linspace(0, 1, 10, dtype=torch.float64)
        >>> p = t.new_ones(2).requires_grad_()
        >>> optimizer = nnopt.LevenbergMarquardt([p])
        >>> outcome = nnopt.minimize(optimizer, lambda: p[0] * torch.exp(-p[1] * t) - 2 * torch.exp(-3 * t))
        >>> p.round(decimals=6).tolist()
        [2.0, 3.0]

    Madsen, Nielsen and Tingleff, "Methods for Non-Linear Least Squares Problems", 2004; Transtrum and Sethna,
    "Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares minimization", 2012.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **LeastSquaresMethod._checks,
        "damping": positive,
        "scaling": one_of("auto", "identity", "jacobian"),
        "geodesic": flag,
        "balance": balance_option,
        "strategy": strategy_option,
        "weight_decay": decay_option,
        "history_size": optional(integer(1)),
        "line_search_fn": search_option,
    }
    _group_options = frozenset({"bounds", "weight_decay"})
    _has_trust_region = True
    _kinds_of_adjustment = (DetachedWeights, Balancing, GivenDecay, ChosenDecay)
    _unused_arguments = ("history_size", "line_search_fn")

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: Any = None,
        *,
        damping: float = 1.0,
        scaling: str = "auto",
        geodesic: bool = True,
        balance: bool | str = "auto",
        solver: str = "auto",
        strategy: str = "auto",
        memory_budget: float = DEFAULT_BUDGET,
        max_cg_iter: int = 100,
        weight_decay: float | str = 0,
        bounds: tuple[Any, Any] | None = None,
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        checked({"history_size": history_size, "line_search_fn": line_search_fn}, self._checks)
        super().__init__(params, options_of(locals(), without=self._unused_arguments))
        if 0 < (lr := float(self._options["lr"])) <= _LEFTOVER_LR:
            raise ValueError(
                f"LevenbergMarquardt finds the length of its steps itself, and lr={lr:g} would take only that fraction "
                "of each, so that a fit would crawl; pass lr=1, and let a scheduler lower it if you want shorter steps"
            )

    def _more_stats(self) -> dict[str, float]:
        last = self._records[Damping].last
        return {"damping": float(self._options["damping"]) if last is None else last} | super()._more_stats()
