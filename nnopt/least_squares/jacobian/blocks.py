"""Rows of a Jacobian, held as factors where a layer allows it, and the products that the solves need."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.least_squares.jacobian.gram import add_gram, add_layer_gram, tiles

# Dense rows are made this many elements at a time, which is enough for BLAS and little beside the budget.
TILE_ELEMENTS = 2**22
_SMALL = 2**19  # up to this size, one product with the dense rows beats one for each layer
_WIDE = 16  # from this many inputs and outputs, a layer's symmetries are worth using
_LEAST_SYMMETRIC_ROWS = 320  # for fewer, spreading out the symmetric product costs more than it saves


class Part(NamedTuple):
    """One parameter's columns. Row (k, n) is delta[k, n] ⊗ inputs[n], or delta[k, n] itself without inputs."""

    start: int
    delta: Tensor
    inputs: Tensor | None = None
    flipped: bool = False
    """Whether the row is inputs[n] ⊗ delta[k, n]."""

    @property
    def size(self) -> int:
        return self.delta.shape[2] * (1 if self.inputs is None else self.inputs.shape[1])

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def factors(self) -> tuple[Tensor, Tensor]:
        """Δ and the inputs in the order of their product, each with three dimensions."""
        inputs = self.delta.new_ones(1, 1, 1) if self.inputs is None else self.inputs[None]
        return (inputs, self.delta) if self.flipped else (self.delta, inputs)

    def matrix(self, vector: Tensor) -> Tensor:
        """This parameter's share of the last dimension, viewed as (outputs, inputs)."""
        own, batch, outputs = vector.narrow(-1, self.start, self.size), vector.shape[:-1], self.delta.shape[2]
        return own.view(*batch, -1, outputs).mT if self.flipped else own.view(*batch, outputs, -1)

    def pieces(self) -> Iterator[tuple[slice, Tensor]]:
        """The dense columns, a few at a time."""
        left, right = self.factors()
        rows, start = self.delta.shape[:2].numel(), self.start
        for piece in left.split(max(1, max(TILE_ELEMENTS // rows, rows) // right.shape[2]), 2):
            columns = (piece[..., None] * right[:, :, None]).reshape(rows, -1)
            yield slice(start, start := start + columns.shape[1]), columns


class Origin(NamedTuple):
    """Where some rows lie in a term, when that is seen as (samples, columns)."""

    term: int
    scale: Tensor
    place: tuple[slice | Tensor, slice]

    def residual(self, term_gradients: Sequence[Tensor]) -> Tensor:
        """The residuals at which the loss has these gradients in the terms' tensors."""
        scale = self.scale[self.place]
        gradient = term_gradients[self.term].reshape_as(self.scale)[self.place]
        return (gradient / scale).masked_fill_(scale.logical_not(), 0).t().flatten()


def origin_of_elements(term: int, scale: Tensor, elements: slice | Tensor) -> Origin:
    """The origin of the rows for these elements of the flattened term."""
    return Origin(term, scale.reshape(-1, 1), (elements, slice(None)))


class Block:
    """Some rows of J and their residuals, which have the shape (columns of the output, samples)."""

    def __init__(self, parts: list[Part], residual: Tensor, size: int, origins: list[Origin]) -> None:
        self.parts, self._grid, self.size, self.origins = parts, residual.shape, size, origins
        self.residual = residual.flatten()
        self._dense: Tensor | None = None

    def departure(self, step: Tensor, term_gradients: Sequence[Tensor]) -> Tensor:
        """r(x + step) − r(x) − J·step, from the terms' gradients at x + step."""
        reached = torch.cat([origin.residual(term_gradients) for origin in self.origins]).to(self.residual)
        return reached.sub_(self.residual).sub_(self.matvec(step))

    def to(self, dtype: torch.dtype) -> "Block":
        if dtype == self.residual.dtype:
            return self
        deltas = {part.delta: part.delta.to(dtype) for part in self.parts}
        parts = [
            part._replace(
                delta=deltas[part.delta], inputs=None if part.inputs is None else part.inputs.to(dtype)
            )
            for part in self.parts
        ]
        return Block(parts, self.residual.view(self._grid).to(dtype), self.size, self.origins)

    def matvec(self, vector: Tensor) -> Tensor:
        if self._dense is not None:
            return self._dense @ vector
        result = self.residual.new_zeros(self._grid)
        for part in self.parts:
            if part.inputs is None:
                result += part.delta @ vector[part.span].to(result.dtype)
            else:
                result += torch.linalg.vecdot(
                    part.delta, part.inputs @ part.matrix(vector).T.to(result.dtype)
                )
        return result.flatten()

    def rmatvec(self, rows: Tensor) -> Tensor:
        if self._dense is not None:
            return rows @ self._dense
        result, weighted = rows.new_zeros(self.size), dict[Tensor, Tensor]()
        for part in self.parts:
            if part.inputs is None and part.delta not in weighted:
                torch.mv(part.delta.flatten(0, 1).T, rows, out=result[part.span])
                continue
            if part.delta not in weighted:  # a weight and its bias share it
                delta = part.delta * rows.view(*self._grid, 1)
                weighted[part.delta] = delta.sum(0) if len(delta) > 1 else delta[0]
            if part.inputs is None:
                torch.sum(weighted[part.delta], 0, out=result[part.span])
            else:
                torch.mm(weighted[part.delta].T, part.inputs, out=part.matrix(result))
        return result

    def column_squares(self) -> Tensor:
        result = self.residual.new_zeros(self.size)
        for part in self.parts:
            if part.inputs is None:
                result[part.span] = torch.linalg.vector_norm(part.delta, dim=(0, 1)).square_()
            else:
                part.matrix(result).copy_(part.delta.square().sum(0).T @ part.inputs.square())
        return result

    def _tiles(self) -> list[slice]:
        columns, samples = self._grid
        return tiles(samples, max(TILE_ELEMENTS // self.size, self.size) // columns)

    def augmented(self) -> Iterator[Tensor]:
        """[J | residual] as dense matrices, a few samples at a time."""
        return map(self._augmented, self._tiles())

    def tiles_of(self, labels: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The matrices of `augmented`, each with its own of these labels, of which there is one for each row."""
        return ((labels.view(self._grid)[:, tile].flatten(), self._augmented(tile)) for tile in self._tiles())

    def _augmented(self, tile: slice) -> Tensor:
        shape = self._grid[0], tile.stop - tile.start
        # Outer products are written fastest along the samples, and finished rows are copied fastest as they lie.
        by_rows = 2 * sum(part.size for part in self.parts if part.inputs is None) > self.size
        fills_all = sum(part.size for part in self.parts) == self.size
        make = self.residual.new_empty if fills_all else self.residual.new_zeros
        dense = make(*shape, self.size + 1) if by_rows else make(self.size + 1, *shape).permute(1, 2, 0)
        is_whole, residual = shape == self._grid, self.residual.view(self._grid)
        dense.select(2, -1).copy_(residual if is_whole else residual[:, tile])
        for part in self.parts:
            delta = part.delta if is_whole else part.delta[:, tile]
            if part.inputs is None:
                dense.narrow(2, part.start, part.size).copy_(delta)
                continue
            inputs = part.inputs if is_whole else part.inputs[tile]
            if not by_rows and min(delta.shape[2], inputs.shape[1]) > 1:
                delta, inputs = delta.mT.contiguous().mT, inputs.T.contiguous().T
            torch.mul(delta.unsqueeze(3), inputs.unsqueeze(1), out=part.matrix(dense))
        if self.size * len(self.residual) <= _SMALL and is_whole:
            self._dense = dense.flatten(0, 1)[:, :-1]
        return dense.flatten(0, 1)

    def add_gram_to(self, matrix: Tensor) -> None:
        """Add [J | residual]ᵀ[J | residual] to the upper triangle."""
        layers = [
            part
            for part in sorted(self.parts, key=lambda part: part.start)
            if part.inputs is not None and min(part.delta.shape[2], part.inputs.shape[1]) >= _WIDE
        ]
        if len(self.residual) < _LEAST_SYMMETRIC_ROWS:
            layers = []
        for rows in self.augmented():
            add_gram(matrix, rows, [part.span for part in layers])
        for part in layers:
            left, right = part.factors()
            widest = max(left.shape[2], right.shape[2])
            for tile in tiles(left.shape[1], max(4 * TILE_ELEMENTS, part.size**2) // widest**2):
                add_layer_gram(matrix[part.span, part.span], left[:, tile], right[:, tile])

    def kernel(self, weights: Tensor | None) -> Tensor:
        """The upper triangle of J·diag(weights)·Jᵀ. A layer adds (ΔΔᵀ) ∘ (AAᵀ), so its rows are never built."""
        (columns, samples), rows = self._grid, len(self.residual)
        kernel, scratch = self.residual.new_zeros(rows, rows), None
        layers: dict[Tensor, list[tuple[Part, float]]] = {}  # by Δ, which a weight and its bias share
        for part in self.parts:
            least, most = (1.0, 1.0) if weights is None else map(float, weights[part.span].aminmax())
            if weights is not None and least != most:
                for span, dense in part.pieces():
                    add_gram(kernel, dense.mul_(weights[span].sqrt()).T)
            else:
                layers.setdefault(part.delta, []).append((part, least**0.5))
        for delta, sharers in layers.items():
            ones, flat = delta.new_ones(samples, 1), delta.flatten(0, 1)
            inputs = torch.cat(
                [(ones if part.inputs is None else part.inputs) * root for part, root in sharers], 1
            )
            if inputs.shape[1] == 1 and weights is None and sharers[0][0].inputs is None:
                add_gram(kernel, flat.T)
            elif 1 in (inputs.shape[1], flat.shape[1]):
                add_gram(kernel, (delta * inputs).flatten(0, 1).T)
            else:
                scratch, grid = torch.mm(flat, flat.T, out=scratch), (columns, samples, columns, samples)
                kernel.view(grid).addcmul_(scratch.view(grid), (inputs @ inputs.T)[:, None])
        return kernel


def dense_block(
    rows: Tensor, offsets: Sequence[int], residual: Tensor | None = None, origins: Sequence[Origin] = ()
) -> Block:
    """A matrix as a block. Its parameters' columns start at the offsets."""
    parts = [Part(start, rows[None, :, start:stop]) for start, stop in pairwise(offsets) if stop > start]
    residual = rows.new_zeros(len(rows)) if residual is None else residual.to(rows)
    return Block(parts, residual[None], rows.shape[1], list(origins))


def stacked(blocks: Sequence[Block], flatten: bool = False) -> Block:
    """The rows of all blocks as one. It has a single column if there are several blocks, or with ``flatten``."""
    if len(blocks) == 1 and not flatten:
        return blocks[0]
    residual = torch.cat([block.residual for block in blocks])
    found: dict[int, list[tuple[slice, Part]]] = {}
    first = 0
    for block in blocks:
        rows = slice(first, first := first + len(block.residual))
        for part in block.parts:
            found.setdefault(part.start, []).append((rows, part))
    parts = []
    for start, pieces in found.items():
        some = pieces[0][1]
        if all(part.inputs is not None and part.flipped == some.flipped for _, part in pieces):
            delta = residual.new_zeros(1, len(residual), some.delta.shape[2])
            inputs = residual.new_zeros(len(residual), some.size // delta.shape[2])
            for rows, part in pieces:
                delta[0, rows] = part.delta.flatten(0, 1)
                inputs[rows].view(len(part.delta), -1, inputs.shape[1])[:] = part.inputs  # type: ignore[assignment]
            parts.append(Part(start, delta, inputs, some.flipped))
        else:
            delta = residual.new_zeros(1, len(residual), some.size)
            for rows, part in pieces:
                for span, dense in part.pieces():
                    delta[0, rows, span.start - start : span.stop - start] = dense
            parts.append(Part(start, delta))
    return Block(
        parts, residual[None], blocks[0].size, [origin for block in blocks for origin in block.origins]
    )
