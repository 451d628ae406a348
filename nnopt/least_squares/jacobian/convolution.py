"""The layer-wise rule for a convolution, which is a linear layer on each window of its input."""

from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.core.autograd.graph import dtype_of, saved, shape_of
from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.uses import Use

# The windows are copied out this many elements at a time, to stay near the cache.
_PATCH_ELEMENTS = 2**21


class _Windows(NamedTuple):
    kernel: torch.Size
    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]
    groups: int

    def patches(self, inputs: Tensor) -> Tensor:
        """The inputs as (rows, groups, weights of a channel, positions)."""
        windows = F.pad(inputs, [side for size in reversed(self.padding) for side in (size, size)])
        for dim, (size, step, spacing) in enumerate(zip(self.kernel, self.stride, self.dilation), 2):
            windows = windows.unfold(dim, (size - 1) * spacing + 1, step)[..., ::spacing]
        first_offset = 2 + len(self.kernel)
        windows = windows.permute(0, 1, *range(first_offset, windows.dim()), *range(2, first_offset))
        channel_weights = inputs.shape[1] // self.groups * self.kernel.numel()
        return windows.reshape(len(inputs), self.groups, channel_weights, -1)


def convolution_use(node: Any, position: int, transposed: bool) -> Use | None:
    rows = shape_of((node, 0))[0]
    if transposed or dtype_of((node, 0)).is_complex:
        return None
    if position == 2:
        return Use((node, 0), rows, to_delta=lambda delta: delta.flatten(3).sum(3))
    if position == 0 or saved(node, "transposed"):
        return None
    kernel = torch.Size(shape_of(node.next_functions[1])[2:])
    # One number may stand for all dimensions.
    stride, padding, dilation = (
        tuple(saved(node, name)) * (len(kernel) // len(saved(node, name)))
        for name in ("stride", "padding", "dilation")
    )
    windows = _Windows(kernel, stride, padding, dilation, saved(node, "groups"))
    return Use((node, 0), rows, saved(node, "input").detach(), multiply=partial(_products, windows))


def _products(windows: _Windows, delta: Tensor, inputs: Tensor) -> Tensor:
    patch_elements = delta[0, 0].numel() // delta.shape[3] * inputs.shape[2] * windows.kernel.numel()
    pieces = [
        _tile_products(delta[:, tile], windows.patches(inputs[tile].flatten(0, 1)))
        for tile in tiles(len(inputs), _PATCH_ELEMENTS // patch_elements)
    ]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)


def _tile_products(delta: Tensor, patches: Tensor) -> Tensor:
    (columns, samples, repeats), (rows, groups, _, positions) = delta.shape[:3], patches.shape
    grouped = delta.reshape(columns, rows, groups, -1, positions).permute(1, 2, 0, 3, 4)
    products = grouped.reshape(rows, groups, -1, positions) @ patches.mT
    products = products.view(samples, repeats, groups, columns, -1).permute(3, 0, 1, 2, 4)
    return (products.sum(2) if repeats > 1 else products).reshape(columns, samples, -1)
