"""A new kind of Jacobian, and a new way to find a step, each need one class and one line in a chooser."""

from dataclasses import dataclass

import pytest
import torch

import nnopt
from nnopt.core.records import Record
from nnopt.least_squares import chooser
from nnopt.least_squares.jacobian.blocks import Block, Origin, Part
from nnopt.least_squares.jacobian.interface import Jacobian, Structure
from nnopt.least_squares.solvers.interface import Assembler, Solution, Solver
from nnopt.least_squares.solvers.plan import SolvePlan
from nnopt.least_squares.step.interface import StepStrategy
from tests.methods import fit, mse, network, same, variable


class DenseJacobian(Jacobian):
    """One backward pass for each row."""

    @classmethod
    def of(cls, graph):
        return cls(graph)

    def structure(self):
        graph = self.graph
        return Structure(graph.least_rows, {index: graph.flat.sizes[index] for index in graph.parameters}, {})

    def blocks(self, dtype, memory_budget, streaming):
        graph, products = self.graph, self.products()
        rows = torch.stack([products.rmatvec(unit) for unit in torch.eye(graph.least_rows)]).to(dtype)
        origin = Origin(graph.number, graph.term.scale.reshape(-1, 1), (slice(None), slice(None)))
        yield Block([Part(0, rows[None])], products.residual[None].to(dtype), graph.flat.size, [origin])


class NeverApplies(DenseJacobian):
    @classmethod
    def of(cls, graph):
        return None


@pytest.mark.parametrize("solver", ["normal", "qr", "residual", "cg"])
def test_every_solver_takes_a_new_kind_of_jacobian(solver, monkeypatch):
    def run():
        model = network()
        return fit(model, nnopt.LevenbergMarquardt(model.parameters(), solver=solver), 6)

    expected = run()
    monkeypatch.setattr(chooser, "JACOBIANS", (NeverApplies, DenseJacobian))
    same(run(), expected, 1e-5)


def test_a_sketch_takes_a_new_kind_of_jacobian(monkeypatch):
    monkeypatch.setattr(chooser, "JACOBIANS", (DenseJacobian,))
    model = network()
    fit(model, optimizer := nnopt.LevenbergMarquardt(model.parameters(), solver="sketch"), 10)
    assert mse(model)() < mse(network())() / 5 and "effective_dimension" in optimizer.stats


class DiagonalJacobian(DenseJacobian):
    """Each residual depends on one weight of its own."""

    def diagonal(self):
        return self.products().rmatvec(torch.ones(self.graph.least_rows))


class DiagonalSolver(Solver):
    def __init__(self, diagonal, residual):
        super().__init__(diagonal * residual, None, 1)
        self._squares = diagonal.square()

    def factor(self, shift):
        return Solution(-self.gradient / (self._squares + shift))

    def shortest_step(self, cutoff):
        return self.factor(0.0)

    def effective_parameters(self, shift):
        return (self._squares / (self._squares + shift)).sum().item()

    def _image_square(self, step):
        return self._squares.dot(step.square()).item()

    def _column_squares(self):
        return self._squares


class DiagonalAssembler(Assembler):
    name, needs_rows = "diagonal", False

    @classmethod
    def suits(cls, request, size):
        return size.kinds == {DiagonalJacobian}

    @classmethod
    def plan(cls, request, size):
        return SolvePlan(request.dtype, memory=8 * request.weights, cost=request.weights)

    def add(self, jacobian, plan):
        self._solver = DiagonalSolver(jacobian.diagonal(), jacobian.products().residual)

    def finish(self, plan, completion):
        return self._solver


@pytest.mark.parametrize("size", [5, 100_000])
def test_a_structure_brings_its_own_solver(size, monkeypatch):
    monkeypatch.setattr(chooser, "JACOBIANS", (DiagonalJacobian,))
    monkeypatch.setattr(chooser, "SOLVERS", (DiagonalAssembler, *chooser.SOLVERS))
    x, y = (
        torch.zeros(size, dtype=torch.float64, requires_grad=True),
        1 + torch.rand(size, dtype=torch.float64),
    )
    optimizer = nnopt.LevenbergMarquardt([x])
    orders = set()
    nnopt.minimize(optimizer, lambda: x.exp() - y, 15, lambda _: orders.add(optimizer.stats["solve_size"]))
    assert orders == {1}
    same(x.detach(), y.log())


@dataclass
class Radius(Record):
    key = "radius"

    radius: float = 1.0


class Dogleg(StepStrategy):
    """Nocedal and Wright, Numerical Optimization, section 4.1."""

    name = "dogleg"

    def proposals(self):
        objective, solver = self._objective, self._solver
        newton, gradient = solver.factor(objective.eps * solver.trace), solver.gradient
        cauchy = -gradient * gradient.dot(gradient) / solver.curvature_along(gradient)
        while (radius := self._records[Radius].radius) > objective.eps:
            if newton.step.norm() <= radius:
                step = newton.step
            elif cauchy.norm() >= radius:
                step = cauchy * radius / cauchy.norm()
            else:
                leg = newton.step - cauchy
                a, b, c = leg.dot(leg), cauchy.dot(leg), cauchy.dot(cauchy) - radius**2
                step = cauchy + leg * ((b * b - a * c).sqrt() - b) / a
            decrease = -gradient.dot(step).item() - solver.curvature_along(step) / 2
            yield self._proposal(newton, step, decrease)

    def step_accepted(self, proposal, trial):
        if proposal.gain_ratio(self._point.loss - trial.loss) > 0.75:
            self._records[Radius].radius *= 2

    def step_rejected(self, proposal, trial):
        self._records[Radius].radius = proposal.step.norm().item() / 4

    @classmethod
    def note_new_loss(cls, records, point):
        records[Radius].reset()


@pytest.mark.parametrize("solver", ["normal", "qr", "residual"])
def test_the_loop_takes_a_dogleg_step(solver, monkeypatch):
    monkeypatch.setattr(chooser, "STRATEGIES", (Dogleg, *chooser.STRATEGIES))
    x = variable(-1.2, 1.0)
    optimizer = nnopt.LevenbergMarquardt([x], solver=solver, strategy="dogleg")
    nnopt.minimize(optimizer, lambda: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), 60)
    same(x.detach(), torch.ones(2, dtype=torch.float64))
    assert "gain_ratio" not in optimizer.stats  # which only Marquardt's strategy reports


@pytest.mark.parametrize("solver", ["normal", "qr", "residual", "cg"])
def test_a_strategy_gets_the_models_gradient_and_curvature_from_every_solver(solver, monkeypatch):
    seen, matrix = [], torch.randn(7, 3, dtype=torch.float64)
    x, direction = variable(1.0, 2.0, 3.0), torch.randn(3, dtype=torch.float64)

    class Onlooker(Dogleg):
        def proposals(self):
            model = self._solver
            seen.append((model.gradient, model.curvature_along(direction)))
            return iter(())

    monkeypatch.setattr(chooser, "STRATEGIES", (Onlooker,))
    expected = matrix.T @ matrix @ x.detach()
    nnopt.LevenbergMarquardt([x], solver=solver).step(lambda: matrix @ x)
    ((gradient, curvature),) = seen
    same(gradient, expected)
    assert curvature == pytest.approx((matrix @ direction).square().sum().item())
