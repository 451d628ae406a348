"""What the readers of the different kinds of term share."""

from collections.abc import Callable
from typing import NoReturn

from torch import Tensor

from nnopt.core.autograd.graph import Edge
from nnopt.core.host import guess
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.parabolas import Parabola
from nnopt.least_squares.loss.terms import Dependence, Term

Reader = Callable[[Edge, Tensor, Dependence], Term | Parabola]
"""A function that makes a term from an operation's output and the weight with which each element enters the loss.

It gets only the weights with which the operation is convex, unless a sign may lie in one of its operands, as in a
product. Then it gets all, and makes a parabola if a part is concave.
"""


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


def has_negative(weight: Tensor) -> bool:
    least = weight
    if weight.dim():  # the weights under a sum are one number, expanded
        least = weight.min() if any(weight.stride()) else weight.as_strided((), ())
    # On the CPU, comparing the number is quicker than comparing the tensor.
    return least.item() < 0 if least.is_cpu else guess(least < 0, usual=False)


def as_secant(term: Term, origin: str) -> Term:
    """Mark the term of a loss that grows linearly. That is twice as high as the parabola that touches it."""
    return term._replace(origin=origin, measure=term.residual.square)


def term_with_gradient(edge: Edge, scale: Tensor, gradient: Tensor) -> Term:
    """Return the term whose curvature in this tensor is scale², and whose gradient there is the given one.

    The scale must be positive wherever the gradient is not zero, or that part of the gradient is lost.
    """
    return Term(edge, scale, (gradient / scale).masked_fill_(scale == 0, 0))
