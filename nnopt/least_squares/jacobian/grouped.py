"""The layer-wise rule for a stack of weight matrices, real or complex, each with its own inputs.

``einsum`` makes such a batched product wherever the weight shares an index with both the input and the output: the
modes of a Fourier layer, the edges of a Kolmogorov-Arnold network, the members of an ensemble.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from nnopt.core.flat import from_pairs, real_pairs
from nnopt.least_squares.jacobian.uses import Use


def grouped_use(node: Any, other: Tensor, on_right: bool, transposed: bool) -> Use:
    """The use in Z = other·W if ``on_right``, or else in Z = W·other. A single product counts as one group."""
    row_dim = other.dim() - (2 if on_right else 1)
    inputs = other.movedim(row_dim, 0)
    groups = len(other) if other.dim() == 3 else 1
    multiply = partial(_products, groups, other.is_complex(), on_right != transposed)
    return Use((node, 0), len(inputs), real_pairs(inputs), multiply=multiply, row_dim=row_dim)


def _products(groups: int, is_complex: bool, flipped: bool, delta: Tensor, inputs: Tensor) -> Tensor:
    if is_complex:
        delta, inputs = from_pairs(delta), from_pairs(inputs).conj()
    delta, inputs = delta.reshape(*delta.shape[:3], groups, -1), inputs.reshape(*inputs.shape[:2], groups, -1)
    # The indices are the column, the sample, its row, the group, the input and the output.
    products = torch.einsum("csrgo,srgi->" + ("csgio" if flipped else "csgoi"), delta, inputs)
    return real_pairs(products).flatten(2)
