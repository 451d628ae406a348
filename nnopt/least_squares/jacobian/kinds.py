"""Choose the kind of Jacobian for each term of a loss."""

from collections.abc import Iterator

from nnopt.core.flat import FlatView
from nnopt.least_squares.jacobian.interface import Jacobian, TermGraph
from nnopt.least_squares.jacobian.layerwise import LayerwiseJacobian
from nnopt.least_squares.loss.reading import terms_of
from nnopt.least_squares.loss.terms import Dependence, Loss

KINDS: tuple[type[Jacobian], ...] = (LayerwiseJacobian,)
"""A term gets the first that applies. The last applies to every term."""


def jacobians_of(loss: Loss, flat: FlatView, first_number: int = 0) -> Iterator[Jacobian]:
    """One for each term. Use it in `reading_mode`."""
    dependence = Dependence(flat.params)
    for number, term in enumerate(terms_of(loss, dependence), first_number):
        graph = TermGraph(term, number, dependence, flat, loss)
        yield next(jacobian for kind in KINDS if (jacobian := kind.of(graph)) is not None)
