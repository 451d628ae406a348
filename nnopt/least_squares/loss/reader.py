"""What the readers of the different kinds of term share."""

from collections.abc import Callable
from typing import Any, NoReturn

from torch import Tensor

from nnopt.core.autograd.graph import Edge, kind
from nnopt.core.host import guess
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.terms import Dependence, Term

Reader = Callable[[Edge, Tensor, Dependence], Term]
"""A function that makes a term from an operation's output and the weight with which each element enters the loss."""


class UnreadableLoss(Refusal):
    """The loss is not made of terms whose curvature is known."""


class LinearLoss(UnreadableLoss):
    """The loss seems to have no curvature, unless the values of its branches are kept."""


def refuse(what: str, refusal: type[UnreadableLoss] = UnreadableLoss) -> NoReturn:
    raise refusal(
        f"cannot read this loss as least squares: {what}. GaussNewton and LevenbergMarquardt take squares, "
        "cross-entropies, robust losses, sums of other elementwise functions of the outputs, and increasing "
        "functions of these. Or return the residuals r and call no backward(), as in "
        "optimizer.step(lambda: model(x) - y), to minimise ½Σr². For any other loss use nnopt.LBFGS"
    )


def nonnegative(weight: Tensor, node: Any) -> Tensor:
    least = weight if weight.dim() == 0 else weight.min()
    # On the CPU, comparing the number is quicker than comparing the tensor.
    is_negative = least.item() < 0 if least.is_cpu else guess(least < 0, usual=False)
    if is_negative:
        refuse(f"its term {kind(node)} has a negative weight")
    return weight


def term_with_gradient(edge: Edge, scale: Tensor, gradient: Tensor) -> Term:
    """Return the term whose curvature in this tensor is scale², and whose gradient there is the given one.

    The scale must be positive wherever the gradient is not zero, or that part of the gradient is lost.
    """
    return Term(edge, scale, (gradient / scale).masked_fill_(scale == 0, 0))
