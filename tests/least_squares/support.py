"""A dense reference for the Gauss-Newton step, from one backward pass for each output."""

import torch
import torch.nn.functional as F
from torch.autograd.graph import GradientEdge

import nnopt
from nnopt.core.flat import FlatView
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.least_squares.chooser import jacobians_of
from nnopt.least_squares.jacobian.sketch import RowSketch
from nnopt.least_squares.loss.chunk import Chunk
from tests.methods import flat, same

SOLVERS = ["normal", "qr", "residual", "cg"]


def target_loss(z):
    return F.mse_loss(z, torch.arange(z.numel(), dtype=z.dtype).sin().view(z.shape))


def jacobian(outputs, params):
    def row(output):
        grads = torch.autograd.grad(output, params, retain_graph=True, materialize_grads=True)
        return flat(grads)

    return torch.stack([row(output) for output in outputs.flatten()])


def reference_step(params, forward, loss, damping):
    """−(JᵀHJ + damping·I)⁻¹g, with H the Hessian of the loss in the outputs."""
    outputs = forward()
    j = jacobian(outputs, params)
    hessian = torch.autograd.functional.hessian(loss, outputs, vectorize=True).reshape(len(j), len(j))
    gradient = j.T @ torch.autograd.functional.jacobian(loss, outputs).flatten()
    return -torch.linalg.solve(j.T @ hessian @ j + damping * torch.eye(j.shape[1], dtype=j.dtype), gradient)


def plain_step(params, closure, **options):
    """The step of GaussNewton without a search, and its stats. The parameters are put back."""
    before = [p.detach().clone() for p in params]
    optimizer = nnopt.GaussNewton(params, line_search_fn=None, **options)
    optimizer.step(closure)
    step = flat(params) - flat(before)
    with torch.no_grad():
        for param, value in zip(params, before):
            param.copy_(value)
    return step, optimizer.stats


def check_step(params, forward, loss, tolerance=1e-10, **options):
    params = list(params)
    expected = reference_step(params, forward, loss, 0.5)
    step, stats = plain_step(params, lambda: loss(forward()), damping=0.5, **options)
    assert expected.norm() > 1e-4
    same(step, expected, 1e-4 if options.get("solver") == "cg" else tolerance)
    return stats


def check_sketch(params, forward, buckets):
    """The hash shows in what the sketch makes of a change of the residuals, here J·v."""
    view, outputs = FlatView([*params]), forward()
    dense, direction = jacobian(outputs, view.params), torch.randn(view.size, dtype=torch.float64)
    sketch = RowSketch(view, buckets, torch.Generator().manual_seed(0))
    with torch.no_grad():
        (found,) = jacobians_of(Chunk((outputs,), view))
        found.add_to_sketch(sketch, DEFAULT_BUDGET)
    term = found.graph.term
    same(sketch.gradient, dense.T @ outputs.flatten())
    same(sketch.residual, sketch.residual_at([term.scale * term.residual]))

    change = (dense @ direction).view_as(outputs)
    gradient = torch.autograd.grad(outputs, GradientEdge(*term.edge), change)[0]
    same(sketch.rows @ direction, sketch.residual_at([gradient]))
