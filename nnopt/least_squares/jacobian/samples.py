"""Divide a term into samples that do not affect one another, which is what the layer-wise path relies on."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nnopt.core.autograd.derivatives import batched
from nnopt.core.autograd.graph import Edge, dtype_of, shape_of
from nnopt.core.flat import irregular
from nnopt.least_squares.jacobian.products import gradients_of
from nnopt.least_squares.jacobian.rowwise import is_rowwise
from nnopt.least_squares.jacobian.uses import Use
from nnopt.least_squares.loss.terms import Dependence, Term

Uses = dict[int, list[Use]]
"""The uses of each parameter, by its index."""

FEW_WEIGHTS = 32
"""Up to this many weights, the general path costs less than a harder look for a faster one."""

_MOST_PADDING = 2  # padding all samples to the longest may multiply the rows by this factor
# For the test's factors: how many there are, and the least exponent. They must fit well within the dtype's range.
_FACTOR_RANGES = {torch.float64: (1024, -256), torch.float16: (16, 0)}
_FLOAT32_RANGE = 128, -24


class Division(NamedTuple):
    samples: int
    uses: Uses
    """The uses of those parameters for which the samples are independent."""
    deltas: dict[Edge, Tensor]
    """Δ as `_tested` found it. If each sample is one element, that is J's own Δ, which saves a backward pass."""


Divider = Callable[[Term, Uses, Sequence[int], Collection[Any], Dependence], Division]
"""Divides a term, given the uses and the sizes of its weights, and the nodes that hold or compute them."""


def layer_gradients(term: Term, seeds: Tensor, uses: Uses) -> dict[Edge, Tensor]:
    """The gradient at each use for each seed."""
    edges = list(dict.fromkeys(use.edge for own in uses.values() for use in own))
    inputs = [GradientEdge(*edge) for edge in edges]

    def backward(seed: Tensor) -> list[Tensor]:
        found = gradients_of(term, seed, inputs)
        return [
            seed.new_zeros(shape_of(edge), dtype=dtype_of(edge))
            if gradient is None
            else gradient.to(seed.device)
            for gradient, edge in zip(found, edges)
        ]

    return dict(zip(edges, batched(backward, seeds.reshape(-1, *term.scale.shape))))


def divide_into_samples(
    term: Term, uses: Uses, sizes: Sequence[int], weights: Collection[Any], dependence: Dependence
) -> Division:
    """The division that leaves the fewest weights to the general path, and of those the finest."""
    elements = term.scale.numel()
    best = Division(elements, {}, {})
    if not uses:
        return best

    def left_by(division: Division) -> int:
        return sum(sizes[index] for index in uses if index not in division.uses)

    # The samples may be the rows of the largest layer, or the first dimension of the term as written or as peeled.
    largest = uses[max(uses, key=sizes.__getitem__)]
    guesses = {math.gcd(elements, *(use.rows for use in largest)), term.leading, *term.scale.shape[:1]}
    for samples in sorted(guesses - {0}, reverse=True):
        # It takes a pass for each element of a sample. The general path takes two for each weight that is left.
        if elements // samples <= 2 * left_by(best):
            fitting = {
                index: own for index, own in uses.items() if all(use.rows % samples == 0 for use in own)
            }
            is_known = not fitting or is_rowwise(term.edge[0], weights, samples, dependence)
            division = Division(samples, fitting, {}) if is_known else _tested(term, fitting, samples)
            if left_by(division) < left_by(best):
                best = division

    samples = len(term.scale) if term.scale.dim() else 1
    is_coarse = samples > FEW_WEIGHTS * best.samples
    if is_coarse or left_by(best) > FEW_WEIGHTS:
        division = Division(samples, all_passing(uses, tracer(term, uses, axis=0)), {})
        if left_by(division) < left_by(best) or (is_coarse and left_by(division) == left_by(best)):
            best = division
    return best


def _tested(term: Term, fitting: Uses, samples: int) -> Division:
    """The division into these samples, for the parameters that pass a test of their independence.

    Multiplying each sample's seed by a factor of its own must multiply just its rows of Δ by that factor.
    The factors are signed powers of two, so rounding cannot blur the test. They spell out the sample's index,
    a digit in each pass, so no two samples have the same factors throughout.
    """
    seed = term.scale.reshape(samples, -1)
    if seed.shape[1] > 1:
        seed = seed * (2 + irregular(seed.shape[1], seed))
    factors = _factors(samples, seed.dtype, seed.device)
    deltas = layer_gradients(term, seed * factors[..., None], fitting)
    verdicts: dict[Any, bool] = {}

    def passing(use: Use) -> Use | None:
        for repeats in dict.fromkeys((1, use.rows // samples)):
            key = use.edge, use.row_dim, repeats
            if key not in verdicts:
                by_sample = use.rows_first(deltas[use.edge]).reshape(len(factors), repeats, samples, -1)
                verdicts[key] = _are_equal(by_sample / factors[:, None, :, None].to(by_sample))
            if verdicts[key]:
                return use._replace(interleaved=True) if repeats > 1 else use
        return None

    first = {edge: delta[:1] for edge, delta in deltas.items()}
    return Division(samples, all_passing(fitting, passing), first)


def all_passing(uses: Uses, passing: Callable[[Use], Use | None]) -> Uses:
    """The weights all of whose uses pass, with those uses as the test has placed them."""
    found = {index: [*filter(None, map(passing, own))] for index, own in uses.items()}
    return {index: own for index, own in found.items() if len(own) == len(uses[index])}


def tracer(term: Term, uses: Uses, axis: int) -> Callable[[Use], Use | None]:
    """A test of whether each row of a use serves one sample, where the samples lie along this axis of the term.

    The rows may be sliced, picked or shuffled: the factors that reach a row tell whose it is. The seed differs from
    sample to sample, so that the sum of two samples' gradients cannot pass for that of one.
    """
    scale = torch.atleast_1d(term.scale)
    seed = scale * (2 + irregular(scale.numel(), scale)).view(scale.shape)
    factors = _factors(scale.shape[axis], seed.dtype, seed.device)
    along_axis = [size if dim == axis else 1 for dim, size in enumerate(scale.shape)]
    deltas = layer_gradients(term, seed * factors.view(-1, *along_axis), uses)
    places: dict[Any, Tensor | None] = {}

    def passing(use: Use) -> Use | None:
        key = use.edge, use.row_dim, use.rows
        if key not in places:
            places[key] = _places(
                use.rows_first(deltas[use.edge]).reshape(len(factors), use.rows, -1), factors
            )
        return None if places[key] is None else use._replace(places=places[key], axis=axis)

    return passing


def _places(deltas: Tensor, factors: Tensor) -> Tensor | None:
    """`Use.places` from Δ as (passes, rows, elements), or None if a row serves several samples."""
    (_, rows, _), samples = deltas.shape, factors.shape[1]
    base, lowest = _FACTOR_RANGES.get(factors.dtype, _FLOAT32_RANGE)
    owned = deltas.ne(0).any(2).any(0).nonzero()[:, 0]
    deltas = deltas[:, owned].to(factors.dtype)
    peaks = deltas.gather(2, deltas[0].abs().argmax(1).expand(len(deltas), -1)[..., None])[..., 0]
    ratios = peaks[1:] / peaks[0]
    if not (ratios.isfinite() & (ratios != 0)).all():
        return None
    digits = 2 * (ratios.abs().log2().round().long() - lowest) + (ratios < 0)
    owners = (digits * base ** torch.arange(len(digits), device=digits.device)[:, None]).sum(0)
    if not ((owners >= 0) & (owners < samples)).all() or not deltas.isfinite().all():
        return None
    if not _are_equal(deltas / factors[:, owners, None]):
        return None

    owners, order = owners.sort(stable=True)
    rank, repeats = ranks_among_equals(owners)
    if repeats * samples > _MOST_PADDING * max(rows, samples):
        return None
    places = owners.new_full((samples, repeats), rows)
    places[owners, rank] = owned[order]
    return places


def ranks_among_equals(ordered: Tensor) -> tuple[Tensor, int]:
    """For sorted numbers, how many equal ones come before each; and the longest run, which is at least 1."""
    rank = torch.arange(len(ordered), device=ordered.device) - torch.searchsorted(ordered, ordered)
    return rank, int(rank.max()) + 1 if len(rank) else 1


def _are_equal(stack: Tensor) -> bool:
    """Whether the stacked tensors are equal where the first is finite. The gradient shows what is not finite."""
    if not math.isfinite(stack[0].sum().item()):
        stack.masked_fill_(~stack[0].isfinite(), 0)
    stack[1:] -= stack[0]
    size, *errors = torch.linalg.vector_norm(stack.flatten(1), dim=1).tolist()
    tolerance = torch.finfo(stack.dtype).eps ** (2 / 3) * size
    return all(error <= tolerance for error in errors)


@lru_cache(maxsize=8)
def _factors(samples: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A row of ones, then a row for each digit of the samples' indices."""
    base, lowest = _FACTOR_RANGES.get(dtype, _FLOAT32_RANGE)
    powers = [(-1) ** digit * 2.0 ** (lowest + digit // 2) for digit in range(base)]
    values = torch.tensor(powers, dtype=dtype, device=device)
    rows, place = [values.new_ones(samples)], 1
    while place < samples:
        rows.append(values[torch.arange(samples, device=device) // place % base])
        place *= base
    return torch.stack(rows)
