"""From the gradients at a layout's layers to rows of J."""

from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import Edge
from nnopt.least_squares.jacobian.blocks import Part
from nnopt.least_squares.jacobian.derived import pull_back
from nnopt.least_squares.jacobian.layout import Layout
from nnopt.least_squares.jacobian.uses import Factors, summed_products

WeightFactors = dict[int, list[Factors]]
"""The factors of each use of each weight, by the weight's index."""


def factors_of(
    layout: Layout, deltas: dict[Edge, Tensor], dtype: torch.dtype, signs: Tensor | None = None
) -> WeightFactors:
    """The factors for these stacks of gradients. ``signs`` has a multiplier for each sample."""
    device, samples = layout.flat.device, layout.samples
    shared: dict[Any, Tensor] = {}  # a weight and its bias have the same Δ
    factors: WeightFactors = {index: [] for index in layout.uses}
    for index, own in layout.uses.items():
        for use in own:
            key = use.edge, use.to_delta, use.row_dim, use.interleaved, use.places
            if key not in shared:
                delta = use.rows_first(deltas[use.edge])
                if use.to_delta is not None:
                    delta = use.to_delta(delta)
                shared[key] = use.by_sample(delta.to(device, dtype), samples, 1)
                if signs is not None:
                    shared[key] = shared[key] * signs.to(device).view(-1, *[1] * (shared[key].dim() - 2))
            inputs = None
            if use.inputs is not None:
                inputs = use.by_sample(use.inputs.to(device, dtype), samples, 0)
            factors[index].append(Factors(use, shared[key], inputs))
    return factors


def parts_of(layout: Layout, factors: WeightFactors, samples: slice | Tensor) -> list[Part]:
    """The rows of these samples, for the parameters on the layer-wise path."""
    parts, shared = [], dict[Tensor, Tensor]()
    computed = {}
    for index, own in factors.items():
        if index in layout.computed:
            computed[index] = summed_products([each.of_samples(samples) for each in own])
            continue
        start = layout.flat.offsets[index]
        if index in layout.factored:
            use, delta, inputs = own[0]
            if delta not in shared:
                shared[delta] = delta[:, samples, 0]
            if inputs is not None:
                # It may be a parameter, or a buffer that is filled again.
                inputs = inputs[samples, 0].clone()
            parts.append(Part(start, shared[delta], inputs, use.flipped))
        else:
            parts.append(Part(start, summed_products([each.of_samples(samples) for each in own])))
    if computed:
        grid = next(iter(computed.values())).shape[:2]
        by_weight = {index: rows.flatten(0, 1) for index, rows in computed.items()}
        for index, rows in by_parameter(layout, by_weight).items():
            parts.append(Part(layout.flat.offsets[index], rows.unflatten(0, grid)))
    return parts


def by_parameter(layout: Layout, rows: dict[int, Tensor]) -> dict[int, Tensor]:
    """Turn rows by the layout's weights, each as (rows, elements), into rows by the parameters."""
    direct = {index: own for index, own in rows.items() if index not in layout.computed}
    if not layout.computed:
        return direct
    params = [layout.flat.params[index] for index in layout.derived]
    derived = pull_back(list(layout.computed.values()), [rows[index] for index in layout.computed], params)
    return direct | dict(zip(layout.derived, derived))
