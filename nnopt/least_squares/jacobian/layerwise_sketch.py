"""Add a layer-wise Jacobian to a sketch straight from its factors, without making its rows."""

from torch import Tensor

from nnopt.core.devices import add_at_
from nnopt.least_squares.jacobian.buckets import BucketSums
from nnopt.least_squares.jacobian.factors import WeightFactors, by_parameter
from nnopt.least_squares.jacobian.general import GeneralRows
from nnopt.least_squares.jacobian.layout import Layout
from nnopt.least_squares.jacobian.sketch import RowSketch

_COST_OF_ELEMENT = 200  # multiplications take as long as a backward pass spends on one element of a factor


def add_layers(
    sketch: RowSketch,
    layout: Layout,
    factors: WeightFactors,
    rows: Tensor,
    residuals: Tensor | None,
    buckets: Tensor,
) -> None:
    """Assigns these rows to buckets, and writes their buckets into ``buckets``."""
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


def add_general(
    sketch: RowSketch,
    layout: Layout,
    general: GeneralRows,
    buckets: Tensor,
    signs: Tensor,
    with_gradient: bool,
) -> None:
    for chosen, pieces in general.bucket_sums(buckets.flatten(), signs.flatten()):
        for index, piece in zip(layout.general, pieces):
            add_at_(sketch.rows[:, sketch.span(index)], 0, chosen, piece.to(sketch.rows))
    sketch.general_passes += general.passes
    if with_gradient:
        sketch.add_columns(sketch.gradient[None], dict(zip(layout.general, general.gradients())))
