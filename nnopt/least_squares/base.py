"""What Gauss-Newton and Levenberg-Marquardt share: closures that may return residuals, and the model at a point."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.closure_method import ClosureMethod
from nnopt.core.objective import Objective, Point
from nnopt.core.options import Check, integer, one_of, positive
from nnopt.core.refusal import Refusal
from nnopt.least_squares.linearization import SOLVERS, Linearization
from nnopt.least_squares.reading import refuse_losses_as_residuals


def ignore(loss: Any) -> None:
    """For a trial, of which only the value is needed."""


@contextmanager
def _unfused() -> Iterator[None]:
    backends: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
    before = [backend.enabled for backend in backends]
    try:
        for backend in backends:
            backend.enabled = False
        yield
    finally:
        for backend, was_enabled in zip(backends, before):
            backend.enabled = was_enabled


class ResidualObjective(Objective):
    unfuses = False
    """Whether to turn off the kernels that hide a recurrent layer's products. They also speed up convolutions."""

    def _local_loss(self, consume: Callable[[Tensor], None] | None) -> float:
        with _unfused() if self.unfuses else nullcontext():
            return super()._local_loss(consume)

    def _take_returned(self, returned: Any, consume: Callable[[Any], None]) -> float:
        if not (
            isinstance(returned, tuple | list) or (isinstance(returned, Tensor) and returned.numel() != 1)
        ):
            return super()._take_returned(returned, consume)
        tensors = [returned] if isinstance(returned, Tensor) else returned
        if not (all(isinstance(t, Tensor) for t in tensors) and any(t.requires_grad for t in tensors)):
            raise Refusal(
                "the closure must return a loss, or residuals as a tensor or a tuple of tensors, with their graph; "
                "do not detach them or compute them under no_grad"
            )
        if self.evaluations == 1:
            for tensor in tensors:
                refuse_losses_as_residuals(tensor)
        residuals = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]
        loss = sum(r.to(torch.promote_types(r.dtype, torch.float32)).square().sum() for r in residuals) / 2
        consume(loss if consume is Tensor.backward else tuple(r for r in residuals if r.requires_grad))
        return self._number(loss)


class LeastSquaresMethod(ClosureMethod):
    _checks: ClassVar[Mapping[str, Check]] = {
        **ClosureMethod._checks,
        "solver": one_of(*SOLVERS),
        "memory_budget": positive,
        "max_cg_iter": integer(1),
    }
    _objective_class = ResidualObjective
    _second_order = True

    def _needs_precision(self) -> bool:
        return self._memory.get("precise", False)

    def _examine(self, objective: Objective, x: Tensor) -> Point:
        assert isinstance(objective, ResidualObjective)
        flat, objective.unfuses = objective.flat, self._memory.get("unfuses", False)
        may_abandon = not objective.unfuses and objective.remaining > 1
        linearization = Linearization(
            flat, objective.ranks, self._options, self._needs_precision(), may_abandon
        )
        x, loss = objective.run(x, linearization.consume)
        if objective.ranks.totals([linearization.abandoned])[0]:
            self._memory["unfuses"] = True
            return self._examine(objective, x)
        if not math.isfinite(loss):
            return Point(x, loss, torch.full_like(x, math.nan))
        linearization.finish()
        system = linearization.system
        self.stats.update(
            residuals=linearization.rows, fast_path=linearization.fast_share, solve_size=system.order
        )
        return Point(x, loss, system.gradient.to(flat.dtype), linearization.mask, linearization)

    def _judges_by_gradient(self) -> bool:
        return False
