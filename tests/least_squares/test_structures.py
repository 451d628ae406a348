"""The Jacobians of structured models against the dense one, on random programs."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import nnopt
from nnopt.core.flat import FlatView
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.least_squares.chooser import jacobians_of
from nnopt.least_squares.jacobian import interface, mixed
from nnopt.least_squares.loss.chunk import Chunk
from tests.least_squares.programs import KINDS, constant, network, program, unrolled_states
from tests.least_squares.support import (
    check_sketch,
    check_step,
    jacobian,
    plain_step,
    reference_step,
    target_loss,
)
from tests.methods import flat, same

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", KINDS)
def test_the_step_is_that_of_the_dense_jacobian_and_the_networks_stay_fast(kind, seed):
    params, forward = program(kind, seed)
    stats = check_step(params, forward, target_loss, solver=["normal", "residual"][seed % 2])
    assert stats["fast_path"] > 0.98
    if kind in ("mixed", "products"):
        assert stats["mixed_path" if kind == "mixed" else "separable_path"] == 1


@pytest.mark.parametrize("seed", range(20, 24))
@pytest.mark.parametrize("kind", KINDS)
def test_a_sketch_is_the_dense_jacobian_times_its_own_hash(kind, seed):
    check_sketch(*program(kind, seed), buckets=[7, 500][seed % 2])


@pytest.mark.parametrize("kind", KINDS)
def test_a_tight_budget_changes_nothing(kind, monkeypatch):
    monkeypatch.setattr(interface, "_ROWS_SHARE", DEFAULT_BUDGET // (3000 * 8))  # 3,000 numbers at a time
    check_step(*program(kind, 30), target_loss, solver="normal")


@pytest.mark.parametrize("seed", range(43, 47))
@pytest.mark.parametrize("way", ["_gathered", "_multiplied", "_pushed"])
def test_each_way_to_mix_rows_gives_the_same(way, seed, monkeypatch):
    monkeypatch.setattr(mixed._Branch, "_cheapest_way", lambda self, *_: (0.0, getattr(self, way)))
    assert check_step(*program("mixed", seed), target_loss)["mixed_path"] == 1
    check_sketch(*program("mixed", seed), buckets=9)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_of_rows_have_the_gram_matrix_on_average(kind):
    params, forward = program(kind, 50)
    outputs, generator = forward(), torch.Generator().manual_seed(0)
    dense = jacobian(outputs, params)
    directions = torch.linalg.svd(dense, full_matrices=False).Vh[:3]
    with torch.no_grad():
        (term,) = jacobians_of(Chunk((outputs,), FlatView(params)))
        blocks = [block for _ in range(60) for block in term.sample(20, generator, DEFAULT_BUDGET)]
    for direction in directions:
        mean = sum(block.matvec(direction).square().sum() for block in blocks) / 60
        assert mean.item() == pytest.approx((dense @ direction).square().sum().item(), rel=0.2)


@pytest.mark.parametrize("error", [F.mse_loss, lambda a, b: (a - b).square().mean()])
def test_errors_that_are_added_up_step_by_step_become_one_term(error):
    net, states = unrolled_states(random.Random(0))
    params, wanted = [*net.parameters()], torch.stack(states()).detach().flip(0)

    def loss(path):
        return sum((step + 1) * error(state, wanted[step]) for step, state in enumerate(path))

    total = loss(states())
    with torch.no_grad():
        assert len(list(jacobians_of(Chunk(total, FlatView(params))))) == 1
    step = plain_step(params, lambda: loss(states()), damping=0.5)[0]
    same(step, reference_step(params, lambda: torch.stack(states()), loss, 0.5))


def test_independent_terms_of_one_shape_stay_apart():
    net, batches = network(random.Random(0), 2, 2), constant(10, 6, 2)
    loss = sum(net(batch).square().mean() for batch in batches)
    with torch.no_grad():
        assert len(list(jacobians_of(Chunk(loss, FlatView([*net.parameters()]))))) == 10


@pytest.mark.filterwarnings("ignore:.*off the layer-wise path")
@pytest.mark.parametrize(
    ("combine", "cause"),
    [
        (lambda a, b, x, y: a(x.tanh() + a(x).mean(0)) @ b(y).T, "Mean"),
        (lambda a, b, x, y: a(x).softmax(0) @ b(y).T, "Softmax"),
        (lambda a, b, x, y: b(a(x).cumsum(0)).sin(), "Cumsum"),
    ],
)
def test_what_only_looks_structured_falls_back_and_names_the_cause(combine, cause):
    a, b, x, y = (
        network(random.Random(0), 2, 2),
        network(random.Random(1), 2, 2),
        constant(9, 2),
        constant(7, 2),
    )
    params = [*a.parameters(), *b.parameters()]
    assert check_step(params, lambda: combine(a, b, x, y), target_loss)["fast_path"] < 0.9
    optimizer = nnopt.LevenbergMarquardt(params)
    optimizer.step(lambda: combine(a, b, x, y))
    assert f"take the general path, because of the operation {cause}" in optimizer.describe_jacobian()


def test_missing_observations_leave_a_product_of_networks_separable():
    a, b, x, y = (
        network(random.Random(0), 2, 2),
        network(random.Random(1), 2, 2),
        constant(9, 2),
        constant(7, 2),
    )
    mask, picks = torch.rand(9, 7) < 0.4, torch.rand(9, 7).argsort(1)[:, :3]
    for pick in (lambda z: z[mask], lambda z: z.masked_select(mask), lambda z: z.gather(1, picks)):
        stats = check_step([*a.parameters(), *b.parameters()], lambda: pick(a(x) @ b(y).T), target_loss)  # noqa: B023
        assert stats["separable_path"] == 1


def test_a_sparse_matrix_may_hold_a_physical_constant(monkeypatch):
    monkeypatch.setattr(mixed._Branch, "cost", lambda *_: 0.0)  # at this size the general path is cheaper
    net, x, k = network(random.Random(0), 2, 1), constant(90, 2), constant(1).requires_grad_()
    matrix = (constant(90, 90) * (torch.rand(90, 90) < 0.1)).to_sparse()

    def forward():
        stiffness = torch.sparse_coo_tensor(
            matrix.indices(), k.exp() * matrix.values(), (90, 90), check_invariants=True
        )
        return torch.sparse.mm(stiffness, net(x))

    assert check_step([*net.parameters(), k], forward, target_loss)["mixed_path"] == 1


def test_distances_to_learnt_centres_have_the_right_rows():
    centres, x = constant(4, 2).requires_grad_(), constant(6, 2)
    check_step([centres], lambda: torch.cdist(x, centres).neg().exp().sum(1), target_loss)


def test_the_description_names_each_path():
    net, x, matrix = network(random.Random(0), 2, 1), constant(40, 2), constant(30, 40)
    optimizer = nnopt.GaussNewton(net.parameters(), damping=1)
    assert optimizer.describe_jacobian() == "No step has made a Jacobian yet."
    optimizer.step(lambda: (matrix @ net(x), net(x[:10])))
    assert optimizer.stats["mixed_path"] == 0.75
    assert optimizer.describe_jacobian().splitlines() == [
        "30 residuals have a mixed Jacobian.",
        "10 residuals have a layer-wise Jacobian.",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "sketch"])
def test_a_narrow_network_on_small_batches_keeps_its_weights(solver):
    x = torch.randn(600, 3)
    y, losses = x[:, :1].mul(2).cos() + x[:, 1:].prod(1, keepdim=True) / 2, []
    for _ in range(3):
        model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 1))
        optimizer = nnopt.LevenbergMarquardt(model.parameters(), solver=solver)
        for batch in torch.randint(600, (120, 24)):
            optimizer.step(lambda: model(x[batch]) - y[batch])  # noqa: B023
        assert max(param.abs().max() for param in model.parameters()) < 20
        losses.append(F.mse_loss(model(x), y).item())
    assert sorted(losses)[1] < y.var() / 2


STENCILS = {
    "difference": lambda u, k: 10 * (u[2:, 0] - u[:-2, 0]) + u[1:-1, 0] ** 3,
    "periodic system": lambda u, k: u.roll(1, 0) - 2 * u + u.roll(-1, 0) + u.flip(1).sin(),
    "grid": lambda u, k: (lambda v: v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1].diff(2, 1))(u[:, 0].view(-1, 30)),
    "learnt coefficient": lambda u, k: k * u.diff(dim=0) + u[1:],
    "anchored": lambda u, k: u.diff(dim=0) - u[0],
}


def stencil_problem(name, points):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 2)).double()
    x = torch.linspace(0, 1, points, dtype=torch.float64)[:, None]
    k = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    return [*model.parameters(), k], lambda: STENCILS[name](model(x), k)


def blocks_of(params, outputs, budget):
    with torch.no_grad():
        (found,) = jacobians_of(Chunk((outputs,), FlatView(params)))
        assert found.name == "mixed"
        return list(found.blocks(torch.float64, budget, streaming=True))


@pytest.mark.parametrize("name", STENCILS)
def test_the_rows_of_a_stencil_in_many_tiles_are_those_of_autograd(name):
    params, forward = stencil_problem(name, 600)
    outputs = forward()
    blocks = blocks_of(params, outputs, 2**18)
    weights = torch.randn(outputs.numel(), dtype=torch.float64)
    pieces = weights.split([len(block.residual) for block in blocks])
    expected = torch.autograd.grad(outputs.flatten() @ weights, params, materialize_grads=True)
    assert len(blocks) > 10
    same(sum(block.rmatvec(piece) for block, piece in zip(blocks, pieces)), flat(expected))


class Work(TorchDispatchMode):
    """Counts the numbers that torch's operations write."""

    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.numbers += result.numel()
        return result


@pytest.mark.parametrize("name", STENCILS)
def test_the_work_of_a_stencil_is_linear_in_its_rows_at_one_budget(name):
    def numbers(points):
        params, forward = stencil_problem(name, points)
        with Work() as work:
            blocks_of(params, forward(), 2**21)
        return work.numbers

    assert numbers(12_000) < 6 * numbers(3000)
