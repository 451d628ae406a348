"""Find the entries of a sparse matrix M, such as a stencil's, from few products with Mᵀ.

Rows whose numbers are equal modulo a prime get one colour, and share a product, as by Curtis, Powell and Reid. The
pattern is not known beforehand, so one more product for each bit of the rows' numbers tells whose entry each element
is. Elements that several rows of a colour reach are left to the next prime, and the last few columns are
taken from products with M itself.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from nnopt.core.autograd.derivatives import batched
from nnopt.core.devices import add_at_
from nnopt.core.flat import irregular
from nnopt.least_squares.jacobian.products import Products
from nnopt.least_squares.jacobian.samples import ranks_among_equals

_ROUNDING = 8  # two products that differ by at most this many eps are equal
_FEW_COLUMNS = (
    8  # this many may be dense, as those of a physical constant or of a value that all rows subtract
)
_MOST_PADDING = 8  # the longest row may have this many times the mean number of entries

Entries = tuple[Tensor, Tensor]
"""The columns and the values of each row's entries, both as (most entries, rows) and padded with zeros."""


def entries_of(matrix: Tensor) -> Entries:
    rows, columns = matrix.nonzero(as_tuple=True)
    return _by_row(rows, columns, matrix[rows, columns], len(matrix), *ranks_among_equals(rows.contiguous()))


def _by_row(rows: Tensor, columns: Tensor, values: Tensor, count: int, rank: Tensor, longest: int) -> Entries:
    return (
        rows.new_zeros(longest, count).index_put_((rank, rows), columns),
        values.new_zeros(longest, count).index_put_((rank, rows), values),
    )


def probed_entries(
    matrix: Products, dtype: torch.dtype, per_column: int, most_products: float
) -> Entries | None:
    """The entries of M, or None if so many products do not find them. A column has about ``per_column``."""
    like, count = matrix.residual.new_empty(0, dtype=dtype), len(matrix.residual)
    # The factors keep entries from cancelling, as those of a difference would.
    factors, probe = (2 + irregular(2 * count, like)).view(2, count)
    expected = matrix.rmatvec(probe).to(like)
    width, primes, left = len(expected), _primes_from(per_column), math.inf
    places, values = like.long(), like  # the places are those in the flattened M
    while True:
        products = values * probe[places // width]
        image, size = (
            add_at_(torch.zeros_like(expected), 0, places % width, each)
            for each in (products, products.abs())
        )
        is_known = (image - expected).abs() <= torch.finfo(dtype).eps ** (2 / 3) * size
        (unknown,) = (~is_known).nonzero(as_tuple=True)
        if not len(unknown) or (len(unknown) <= _FEW_COLUMNS and matrix.has_matvec):
            break
        colours = next(primes)
        most_products -= colours * (1 + (count // colours).bit_length())
        if most_products < 0 or left == len(unknown) < width / 2:  # then only dense columns are left
            return None
        left = len(unknown)
        found = [
            _of_colour(matrix.rmatvec, factors, colour, colours) for colour in range(min(colours, count))
        ]
        places, values = _merged([(places, values), *found])

    is_kept = is_known[places % width]
    found = [(places[is_kept], values[is_kept])]
    for column in unknown:
        entries = matrix.matvec((torch.arange(width, device=like.device) == column).to(dtype)).to(like)
        (rows,) = entries.nonzero(as_tuple=True)
        found.append((rows * width + column, entries[rows]))
    places, values = _merged(found)
    rank, longest = ranks_among_equals(places // width)
    if longest * count > _MOST_PADDING * max(len(places), count):
        return None
    return _by_row(places // width, places % width, values, count, rank, longest)


def _merged(found: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """The places in their order, each once, and their values."""
    places, values = (torch.cat(each) for each in zip(*found))
    places, order = places.sort(stable=True)
    is_first = places.diff(prepend=places.new_full((1,), -1)) != 0
    return places[is_first], values[order[is_first]]


def _primes_from(least: int) -> Iterator[int]:
    return (n for n in itertools.count(max(least, 2)) if all(n % k for k in range(2, math.isqrt(n) + 1)))


def _of_colour(
    rmatvec: Callable[[Tensor], Tensor], factors: Tensor, colour: int, colours: int
) -> tuple[Tensor, Tensor]:
    """The places in the flattened M, and the values, of the entries that are alone of this colour in their column."""
    numbers = torch.arange(len(factors[colour::colours]), device=factors.device)
    bits = 2 ** torch.arange(len(numbers).bit_length(), device=factors.device)[:, None]
    seeds = factors.new_zeros(1 + len(bits), len(factors))
    seeds[0, colour::colours] = factors[colour::colours]
    seeds[1:, colour::colours] = factors[colour::colours] * (numbers & bits != 0)
    images = batched(lambda seed: [rmatvec(seed)], seeds)[0].to(factors)
    whole, parts = images[0], images[1:]
    rounding = _ROUNDING * torch.finfo(whole.dtype).eps * whole.abs()
    has_bit = (parts - whole).abs() <= rounding
    rows = colour + colours * (bits * has_bit).sum(0)
    is_alone = (whole != 0) & (has_bit | (parts.abs() <= rounding)).all(0) & (rows < len(factors))
    (columns,) = is_alone.nonzero(as_tuple=True)
    return rows[columns] * len(whole) + columns, whole[columns] / factors[rows[columns]]
