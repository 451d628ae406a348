"""Add a layer-wise Jacobian to a sketch straight from its factors, without making its rows."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nnopt.core.devices import add_at_
from nnopt.least_squares.jacobian.blocks import Origin
from nnopt.least_squares.jacobian.buckets import BucketSums
from nnopt.least_squares.jacobian.factors import WeightFactors, by_parameter
from nnopt.least_squares.jacobian.sketch import Hash, RowSketch

if TYPE_CHECKING:
    from nnopt.least_squares.jacobian.layerwise import LayerwiseJacobian

# The columns of a sample share a backward pass, and so a bucket, as long as each bucket still gets this many samples.
SAMPLES_PER_BUCKET = 8
_COST_OF_ELEMENT = 200  # multiplications take as long as a backward pass spends on one element of a factor


def add_layerwise(sketch: RowSketch, jacobian: "LayerwiseJacobian", memory_budget: float) -> None:
    flat, layout = jacobian.graph.flat, jacobian.layout
    if not layout.rows:
        return
    scale, residual = jacobian.by_sample()
    kept = layout.kept_indices
    passes = layout.columns
    if layout.uses:
        passes = min(passes, math.ceil(SAMPLES_PER_BUCKET * len(sketch.rows) / len(kept)))
    pass_of_column = torch.arange(layout.columns, device=flat.device) % passes
    signs = sketch.draw_signs(scale.shape).to(scale.device, scale.dtype)
    # Where rows share a pass, their residuals cannot be told apart, so the gradient takes a pass of its own.
    signed_residual = (residual * signs).T.to(flat.device, flat.dtype) if passes == layout.columns else None

    buckets = kept.new_zeros(passes, layout.samples)
    for tile in jacobian.pass_tiles(passes, flat.dtype, memory_budget):
        factors = jacobian.signed_factors(signs, pass_of_column, tile, flat.dtype)
        rows = (
            torch.arange(tile.stop - tile.start, device=flat.device)[:, None] * layout.samples + kept
        ).flatten()
        own_residual = None if signed_residual is None else signed_residual[tile].flatten()
        _add_layers(sketch, jacobian, factors, rows, own_residual, buckets[tile].view(-1))
    if signed_residual is None:
        sketch.gradient += jacobian.products().rmatvec(residual)

    buckets = buckets[pass_of_column].T
    if layout.general:
        _add_general(sketch, jacobian, buckets, signs, with_gradient=signed_residual is not None)
    origin = Origin(jacobian.graph.number, scale, (kept, slice(None)))
    where = Hash([origin], buckets[kept].T.flatten(), signs[kept].T.flatten().to(sketch.residual))
    sketch.add_residuals(where, residual[kept].T.flatten().to(sketch.residual))


def _add_layers(
    sketch: RowSketch,
    jacobian: "LayerwiseJacobian",
    factors: WeightFactors,
    rows: Tensor,
    residuals: Tensor | None,
    buckets: Tensor,
) -> None:
    """Assigns these rows to buckets, and writes their buckets into ``buckets``."""
    layout = jacobian.layout
    weights = {index: BucketSums(own, layout.sizes[index], layout.samples) for index, own in factors.items()}
    sketch.pass_cost += len(rows) * sum(_COST_OF_ELEMENT * weight.row_elements for weight in weights.values())
    first = next(iter(factors.values()), None)
    for assigned in sketch.assign(rows, first, list(weights.values())):
        assigned.write_into(buckets)
        own = None if residuals is None else residuals[assigned.rows.flatten()]
        sums = {index: weight.of(assigned, own) for index, weight in weights.items()}
        sketch.add_columns(sketch.rows[assigned.buckets], by_parameter(layout, sums))
    if residuals is not None:
        gradients = {index: weight.gradient[None] for index, weight in weights.items()}
        sketch.add_columns(sketch.gradient[None], by_parameter(layout, gradients))


def _add_general(
    sketch: RowSketch, jacobian: "LayerwiseJacobian", buckets: Tensor, signs: Tensor, with_gradient: bool
) -> None:
    general = jacobian.general_rows()
    for chosen, pieces in general.bucket_sums(buckets.flatten(), signs.flatten()):
        for index, piece in zip(jacobian.layout.general, pieces):
            add_at_(sketch.rows[:, sketch.span(index)], 0, chosen, piece.to(sketch.rows))
    sketch.general_passes += general.passes
    if with_gradient:
        sketch.add_columns(sketch.gradient[None], dict(zip(jacobian.layout.general, general.gradients())))
