"""The standard errors of what is computed from fitted parameters."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.derivatives import open_graphs
from nnopt.core.autograd.graph import edge_of
from nnopt.core.devices import float64_device, in_float64
from nnopt.core.refusal import Refusal
from nnopt.core.warning import warn_user
from nnopt.error_bars.parameters import Parameters
from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.interface import TermGraph
from nnopt.least_squares.jacobian.products import Products
from nnopt.least_squares.loss.terms import Dependence, Term

_TILE_ELEMENTS = 2**23  # this many slopes are held at a time
_ROUNDING_MARGIN = 10  # a variance within this factor of its rounding has no correct digit


def standard_errors(predict: Callable[[], Tensor], params: Any, covariance: Tensor) -> Tensor:
    """The standard error of each element of ``predict()``, in its shape, by the delta method.

    For an element with the gradient g it is √(gᵀCg). It is ``inf`` if the element depends on a parameter that the
    data do not determine. The weights and ``.grad`` stay as they are.

    >>> side = torch.tensor([3.0], requires_grad=True)
    >>> standard_errors(lambda: side**2, [side], torch.tensor([[0.01]]))
    tensor([0.6000])

    Args:
        predict: computes a tensor from the parameters, such as a curve on a grid or a derived number.
        params: the parameters, or groups of them, in the order in which `covariance` had them.
        covariance: their n × n covariance.
    """
    if not callable(predict):
        raise TypeError("standard_errors needs a function that computes a tensor, as in lambda: model(grid)")
    parameters = Parameters(params, "standard_errors")
    flat, places, matrix = (
        parameters.trained,
        parameters.places,
        torch.as_tensor(covariance, device="cpu").detach(),
    )
    if matrix.shape != (parameters.size,) * 2:
        raise Refusal(
            f"the covariance has the shape {tuple(matrix.shape)}, and the parameters have {parameters.size:,} "
            "elements; pass the same parameters as to covariance"
        )
    rounding = _ROUNDING_MARGIN * torch.finfo(matrix.dtype).eps if matrix.is_floating_point() else 0.0
    matrix = matrix.to(float64_device(flat.device)).double()
    places = places.to(matrix.device)
    matrix = matrix[places[:, None], places]
    is_undetermined = matrix.diagonal().isinf()
    matrix.masked_fill_(is_undetermined | is_undetermined[:, None], 0)

    with torch.enable_grad(), open_graphs():
        values = predict()
    graph = _graph_of(values, parameters)
    products, errors = Products(graph.term, flat, graph.custom_nodes), matrix.new_empty(values.numel())
    is_lost = False
    with torch.no_grad():
        for tile in tiles(len(errors), _TILE_ELEMENTS // flat.size):
            elements = torch.arange(tile.start, tile.stop, device=values.device)
            slopes = in_float64(products.rows(elements, graph.consumers))
            errors[tile] = torch.linalg.vecdot(slopes @ matrix, slopes).clamp_min_(0).sqrt_()
            uncancelled = slopes.abs() @ matrix.diagonal().sqrt()
            is_lost |= bool((errors[tile] < rounding**0.5 * uncancelled).any())
            errors[tile].masked_fill_(slopes[:, is_undetermined].any(1), math.inf)
    if is_lost:
        warn_user(
            "some standard errors are lost in the rounding of the covariance, because the parameters are strongly "
            "correlated; fit in float64, or centre the inputs"
        )
    return errors.view(values.shape).to(values.dtype).to(values.device)


def _graph_of(values: Any, parameters: Parameters) -> TermGraph:
    if not isinstance(values, Tensor) or not values.is_floating_point():
        got = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise Refusal(
            f"predict must return one real tensor, and returned {got}; join several with torch.stack"
        )
    dependence = Dependence(parameters.trained.params)
    if not (values.requires_grad and dependence.is_live(edge_of(values)[0])):
        raise Refusal(
            "what predict returns does not depend on these parameters; compute it from them with torch's "
            "operations, and without .item(), .detach() or no_grad"
        )
    term = Term(edge_of(values), torch.ones_like(values), torch.zeros_like(values))
    return TermGraph(term, 0, dependence, parameters.trained, values)
