"""One call of the closure, as the chunks of its loss, and their terms with the weights that are in use."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Protocol, SupportsFloat
from zlib import crc32

from torch import Tensor

from nnopt.core.autograd.graph import children, kind, traverse
from nnopt.core.flat import FlatView
from nnopt.core.host import later
from nnopt.least_squares.loss.reading import reading_mode, terms_of
from nnopt.least_squares.loss.terms import CONVEX, LINEAR, Dependence, Loss, Term, total

_TELLING_OPERATIONS = 8  # a term is recognised by this many of its last operations

Weights = Mapping[int, float | Tensor]
"""The factors on some terms, by their places in a chunk. A tensor has one for each residual."""


def form_of(identity: str) -> str:
    """Terms that are computed in the same way, as from two sets of data, have the same form."""
    return identity.partition("-")[0]


def _weighted(term: Term, weight: float | Tensor) -> Term:
    root = weight**0.5
    return term._replace(
        scale=root * term.scale, residual=root * term.residual, measure=lambda: weight * term.heights()
    )


class Chunk:
    """The loss of one ``backward()``, or what the closure returned. Its terms are read when they are first needed.

    Attributes:
        first_number: the place of its first term among those of all chunks.
    """

    def __init__(self, loss: Loss, flat: FlatView) -> None:
        self.loss, self.flat, self.dependence = loss, flat, Dependence(flat.params)
        self.first_number = 0
        self._reweighted: dict[int, Term] = {}

    @cached_property
    def written_terms(self) -> list[Term]:
        """The terms with the user's weights."""
        with reading_mode(self.flat.device):
            return terms_of(self.loss, self.dependence)

    @property
    def terms(self) -> list[Term]:
        """The terms of what is minimised."""
        return [self._reweighted.get(place, term) for place, term in enumerate(self.written_terms)]

    @property
    def is_reweighted(self) -> bool:
        return bool(self._reweighted)

    @cached_property
    def identities(self) -> list[str]:
        """A name for each term, which it keeps in other chunks, for other points and on other ranks."""
        seen, names = Counter[int](), []
        for term in self.written_terms:
            last_nodes = islice(traverse([term.edge[0]], children), _TELLING_OPERATIONS)
            form = crc32(" ".join(map(kind, last_nodes)).encode())
            names.append(f"{form:x}-{seen[form]}")
            seen[form] += 1
        return names

    def reweight(self, all_weights: Iterable[Weights]) -> SupportsFloat:
        """Multiply terms by the product of these weights, and return what that adds to the loss."""
        products: dict[int, float | Tensor] = {}
        for place, weight in (item for weights in all_weights for item in weights.items()):
            products[place] = products.get(place, 1.0) * weight
        self._reweighted, additions = {}, []
        with reading_mode(self.flat.device):
            for place, weight in products.items():
                term = self.written_terms[place]
                self._reweighted[place] = _weighted(term, weight)
                additions.append(total((weight - 1) * term.heights()).to(self.flat.device))
            return later(sum(additions[1:], additions[0])) if additions else 0.0


class Heights(NamedTuple):
    """The heights of a chunk's written terms."""

    squares: list[SupportsFloat]
    """Those that no linear part of the loss changes, since a reader has found them."""
    others: list[SupportsFloat]


def heights_of(chunk: Chunk) -> Heights:
    heights = Heights([], [])
    for term in chunk.written_terms:
        (heights.others if term.origin in (CONVEX, LINEAR) else heights.squares).append(later(term.height()))
    return heights


class Reweighting(Protocol):
    def weights(self, chunk: Chunk) -> Weights: ...

    def end_call(self) -> None: ...


class Reading:
    """Numbers and reweights the chunks of one call, in their order."""

    def __init__(self, reweightings: Sequence[Reweighting]) -> None:
        self._reweightings = reweightings
        self._terms = 0
        self._additions: list[SupportsFloat] = []

    def hand_over(self, chunk: Chunk, take: Callable[[Chunk], None]) -> None:
        chunk.first_number = self._terms
        self._additions.append(chunk.reweight(each.weights(chunk) for each in self._reweightings))
        take(chunk)
        self._terms += len(vars(chunk).get("written_terms", ()))  # terms that nobody reads need no numbers

    def end(self) -> float:
        """What the weights have added to the loss."""
        for each in self._reweightings:
            each.end_call()
        return sum(map(float, self._additions))
