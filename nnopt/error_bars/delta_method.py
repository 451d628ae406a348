"""The standard errors of what is computed from fitted parameters."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnopt.core.arrays import as_tensor
from nnopt.core.autograd.graph import edge_of
from nnopt.core.autograd.indeterminate import ZeroTimesInfinity
from nnopt.core.closure.global_state import enter_mode, guarded
from nnopt.core.closure.kernels import open_graphs, unfuse_recurrent_layers
from nnopt.core.closure.layer_norm import LayerNormPatch
from nnopt.core.closure.precision import Precision
from nnopt.core.devices import float64_device, in_float64, widest_float
from nnopt.core.flat import FlatView
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.refusal import Refusal
from nnopt.error_bars.model_state import refuse_if_random, refuse_running_statistics
from nnopt.error_bars.parameters import Parameters
from nnopt.least_squares.chooser import jacobian_of
from nnopt.least_squares.jacobian.interface import TermGraph
from nnopt.least_squares.loss.terms import Dependence, Term

# A variance above this many times its rounding gives a standard error that is right to 1%.
_ROUNDING_MARGIN = 25


@guarded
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
    flat, places = parameters.trained, parameters.places
    matrix = as_tensor(
        covariance if isinstance(covariance, Tensor) else np.asanyarray(covariance), "covariance"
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

    open_graphs()
    unfuse_recurrent_layers()
    refuse_running_statistics()
    LayerNormPatch(flat.params).watch()
    with torch.enable_grad():
        values = predict()
        _check(values, parameters)
        refuse_if_random(values.detach(), predict().detach(), flat.eps)
    if not values.numel():
        return values.detach()
    Precision(flat.device).use_full()
    errors, uncancelled = _errors(values, flat, matrix, is_undetermined)
    if not errors.isfinite().all():
        enter_mode(ZeroTimesInfinity())
        errors, uncancelled = _errors(values, flat, matrix, is_undetermined)
    if (errors < rounding**0.5 * uncancelled).any():
        raise Refusal(
            "some standard errors are lost in the rounding of the covariance, because the parameters are strongly "
            "correlated; centre the inputs, as in t - t.mean(), or fit in float64"
        )
    return errors.view(values.shape).to(values.dtype).to(values.device)


def _errors(values: Tensor, flat: FlatView, matrix: Tensor, is_undetermined: Tensor) -> tuple[Tensor, Tensor]:
    """√(gᵀCg) for each element, and what that would be if nothing in it cancelled."""
    errors, uncancelled = matrix.new_zeros(2, values.numel())
    for elements, slopes in _gradients(values, flat):
        own = torch.linalg.vecdot(slopes @ matrix, slopes).clamp_min_(0).sqrt_()
        errors[elements] = own.masked_fill_((slopes[:, is_undetermined].abs() > 0).any(1), math.inf)
        uncancelled[elements] = slopes.abs() @ matrix.diagonal().sqrt()
    return errors, uncancelled


def _gradients(values: Tensor, flat: FlatView) -> Iterator[tuple[Tensor, Tensor]]:
    """Some elements at a time, by their numbers, with their gradients: the rows of a Jacobian, as LM makes them."""
    term = Term(
        edge_of(values),
        torch.ones_like(values),
        torch.zeros_like(values),
        leading=len(torch.atleast_1d(values)),
    )
    numbers = torch.arange(values.numel(), dtype=widest_float(flat.device), device=flat.device)
    graph = TermGraph(term, 0, Dependence(flat.params), flat, values)
    for block in jacobian_of(graph).blocks(widest_float(flat.device), DEFAULT_BUDGET, streaming=True):
        elements = torch.cat([origin.residual([numbers]) for origin in block.origins]).long()
        for own, rows in block.tiles_of(elements):
            slopes = in_float64(rows[:, :-1])
            yield own.to(slopes.device), slopes


def _check(values: Any, parameters: Parameters) -> None:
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
