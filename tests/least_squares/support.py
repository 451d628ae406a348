"""A dense reference for the Gauss-Newton step, from one backward pass for each output."""

import torch

import nnopt
from tests.methods import flat, same

SOLVERS = ["normal", "qr", "residual", "cg"]


def jacobian(outputs, params):
    def row(output):
        grads = torch.autograd.grad(output, params, retain_graph=True, materialize_grads=True)
        return flat(grads)

    return torch.stack([row(output) for output in outputs.flatten()])


def reference_step(params, forward, loss, damping):
    """−(JᵀHJ + damping·I)⁻¹g, with H the Hessian of the loss in the outputs."""
    outputs = forward()
    j = jacobian(outputs, params)
    hessian = torch.autograd.functional.hessian(loss, outputs).reshape(len(j), len(j))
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
