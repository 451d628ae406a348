"""Layer-wise rules for the layers that are one node on a GPU, and several on the CPU.

The names of the saved tensors, and the order of the inputs, are those of torch's ``derivatives.yaml``.
"""

from typing import Any

import torch

from nnopt.core.autograd.graph import Consumers, Edge, kind, saved, shape_of
from nnopt.least_squares.jacobian.broadcast import broadcast_use
from nnopt.least_squares.jacobian.uses import Use

CELLS = {"ThnnFusedLstmCell", "ThnnFusedGruCell"}
"""One step of a recurrent layer on CUDA. Its inputs are two products, the state, and a bias for each product."""
_FIRST_BIAS = 3


def linear_use(node: Any, position: int, transposed: bool) -> Use | None:
    """``F.linear`` on MPS, whose inputs are A, W and the bias."""
    if position == 2:
        return None if transposed else broadcast_use(node, position, 1)
    return _product_use(node, position, "input", flipped=transposed) if position == 1 else None


def linear_backward_use(node: Any, position: int, transposed: bool) -> Use | None:
    """The backward pass of that layer, in a loss that holds a derivative. Its first output is the gradient times W."""
    return _product_use(node, position, "grad_output", flipped=not transposed) if position == 2 else None


def _product_use(node: Any, position: int, factor: str, flipped: bool) -> Use | None:
    """The other factor may have any number of leading dimensions, all of which are rows."""
    inputs = saved(node, factor).detach()
    if inputs.is_complex() or len(shape_of(node.next_functions[position])) != 2:
        return None
    rows = inputs.shape[:-1].numel()
    to_delta = None if inputs.dim() == 2 else lambda deltas: deltas.reshape(len(deltas), rows, -1)
    return Use((node, 0), rows, inputs.reshape(rows, inputs.shape[-1]), to_delta, flipped)


def rms_norm_use(node: Any, position: int, transposed: bool) -> Use | None:
    if transposed or not position:
        return None
    inputs, inverse_root = saved(node, "input"), saved(node, "result1")
    leading = inputs.shape[: inputs.dim() - len(saved(node, "normalized_shape"))]
    inverse_root = inverse_root.reshape(*leading, *[1] * (inputs.dim() - len(leading)))
    return broadcast_use(node, position, inputs * inverse_root)


def cell_bias_uses(node: Any, position: int, transposed: bool, consumers: Consumers) -> list[Use]:
    """A bias is added to its product, so it has the part of that product's Δ that comes from the cell.

    In a loss that holds a derivative, the cell's backward pass adds the product up again. That part is taken off.
    """
    if transposed or position < _FIRST_BIAS:
        return []
    own = position - _FIRST_BIAS
    # An LSTM adds its two products first, so either will do.
    for side in (own, 1 - own) if kind(node) == "ThnnFusedLstmCell" else (own,):
        product: Edge = node.next_functions[side]
        if product[0] is None:
            continue
        shape, others = shape_of(product), [other for other, _ in consumers[product[0]] if other is not node]
        if all(
            kind(other) == "Add" and saved(other, "alpha") == 1 and shape_of((other, 0)) == shape
            for other in others
        ):
            return [
                Use(product, shape[0]),
                *(Use((other, 0), shape[0], to_delta=torch.neg) for other in others),
            ]
    return []
