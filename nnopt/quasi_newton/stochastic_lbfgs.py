import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.closure_method import Closure, ClosureMethod
from nnopt.core.flat import norm
from nnopt.core.objective import Objective, Point
from nnopt.core.options import Check, integer, options_of
from nnopt.core.status import Status
from nnopt.quasi_newton.history import CurvatureHistory

_GRADIENT_MEMORY, _SQUARE_MEMORY, _GAMMA_MEMORY = 0.8, 0.99, 0.8
_STEP_SHARE = 0.3
_INITIAL_FACTOR = 2.0
_DAMPING = 0.1
_HARM = 0.1
_RADIUS, _FIRST_RADIUS = 0.05, 0.01


class StochasticLBFGS(ClosureMethod):
    """L-BFGS on minibatches: one batch a step, and no stepsize to tune.

        x ← x − lr·clip(0.3·H·m)

    m is a running mean of the batch gradients. H is a diagonal matrix, built like Adam's, that damped
    curvature pairs update. A pair spans ``pair_interval`` steps, and both of its gradients come from the
    current batch. The step is clipped to a trust radius, which shrinks when the batch shows that the last
    steps did harm. docs/methods.md has the algorithm in full.

    Let ``lr`` fall towards 0 with a schedule, or keep it at 1 and call `snapshot` once an epoch.

    Args:
        history_size: the number of pairs kept.
        pair_interval: the steps between pairs. A pair costs one more call of the closure.
        process_group: the ranks whose mean loss is minimised, or ``"local"``.

    Its ``stats["loss"]`` is the batch's loss before the step.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **ClosureMethod._checks,
        "history_size": integer(1),
        "pair_interval": integer(1),
    }

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        history_size: int = 10,
        *,
        pair_interval: int = 10,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    @torch.no_grad()
    def snapshot(self, full_closure: Closure) -> Tensor:
        """Turn on variance reduction at the current point x̃, or renew it. Returns the full loss.

        ``full_closure`` evaluates the loss over all the data, in chunks if it likes. Each later step
        then uses g(x) − g(x̃) + ∇f(x̃) for its gradient, at the cost of a second call of its closure.
        """
        objective = self._begin(full_closure)
        objective.counts_statistics = False
        point = objective.evaluate(objective.start)
        self.status = Status.RUNNING if point.finite else Status.NON_FINITE
        if point.finite:
            memory = self._memory
            has_risen = point.loss > memory.get("full_loss", math.inf) + objective.eps**0.5 * abs(point.loss)
            pace = memory.get("pace", 1.0)
            memory.update(anchor=point.x, full_gradient=point.gradient, full_loss=point.loss)
            memory["pace"] = pace / 2 if has_risen else min(1.0, 1.2 * pace)
        return point.x.new_tensor(point.loss)

    @property
    def _history(self) -> CurvatureHistory:
        return CurvatureHistory(self._memory, self._options["history_size"])

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        # The closure's calls come first, so that an exception in one leaves the state as it was.
        memory, gradient = self._memory, point.gradient
        if "anchor" in memory:
            gradient = gradient - objective.evaluate(memory["anchor"]).gradient + memory["full_gradient"]
            if not math.isfinite(norm(gradient)):
                return Status.NON_FINITE
        if "steps" not in memory:
            memory.update(steps=0, earlier=point.x, earlier_step=0, gamma=None, trust=1.0, skipped_pairs=0)
            memory.update(mean=torch.zeros_like(gradient), root_square=torch.zeros_like(gradient))
        steps = memory["steps"] + 1
        # The first pairs come sooner, since until then nothing is known of the curvature.
        is_due = steps - memory["earlier_step"] >= min(
            self._options["pair_interval"], max(2, memory["earlier_step"])
        )
        earlier = objective.evaluate(memory["earlier"]) if is_due else None

        memory["steps"] = steps
        memory["mean"].lerp_(gradient, 1 - _GRADIENT_MEMORY)
        root_square = memory["root_square"].mul_(_SQUARE_MEMORY**0.5)
        root_square.hypot_(point.gradient * (1 - _SQUARE_MEMORY) ** 0.5)
        typical = root_square.sum().item() / (
            len(gradient) if point.mask is None else point.mask.sum().item() or 1
        )
        diagonal = (root_square / (typical or 1.0)).add_(0.1).reciprocal_()
        if earlier is not None:
            self._learn(earlier, point, diagonal)
            memory.update(earlier=point.x, earlier_step=steps)

        step = self._clipped_step(point, diagonal) * (float(self._options["lr"]) * memory.get("pace", 1.0))
        if not math.isfinite(norm(step)):
            self._history.clear()
            return Status.NON_FINITE
        return Point(point.x - step, point.loss, point.gradient, point.mask)

    def _learn(self, earlier: Point, point: Point, diagonal: Tensor) -> None:
        """Both points were evaluated on the current batch."""
        memory = self._memory
        s, y = point.x - earlier.x, point.gradient - earlier.gradient
        root = diagonal.sqrt()
        s_size, y_size = norm(s / root), norm(y * root)
        if earlier.finite and s_size > 0:
            harmed = point.loss > earlier.loss + _HARM * abs(earlier.loss)
            memory["trust"] = memory["trust"] / 2 if harmed else min(1.0, 1.2 * memory["trust"])
        if earlier.finite and s_size > 0 and y_size > 0:
            gamma = s_size / y_size
            memory["gamma"] = (memory["gamma"] or gamma) ** _GAMMA_MEMORY * gamma ** (1 - _GAMMA_MEMORY)
            if self._history.add(s, y + _DAMPING / memory["gamma"] * s / diagonal) is not None:
                return
        memory["skipped_pairs"] += 1

    def _clipped_step(self, point: Point, diagonal: Tensor) -> Tensor:
        memory = self._memory
        mean, gamma = memory["mean"] / (1 - _GRADIENT_MEMORY ** memory["steps"]), memory["gamma"]
        radius = memory["trust"] * max(norm(point.masked(point.x)), 1.0)
        if gamma is None:
            step = point.masked(diagonal * mean)
            return step / (norm(step) or 1.0) * (_FIRST_RADIUS * radius)
        step = point.masked(self._history.times(mean, diagonal * (_INITIAL_FACTOR * gamma)))
        return step * min(_STEP_SHARE, _RADIUS * radius / (norm(step) or 1.0))

    def _status_at(self, point: Point) -> Status:
        # One batch cannot tell that the whole loss is minimised.
        return Status.RUNNING if point.finite else Status.NON_FINITE

    def _sweep(self, objective: Objective) -> float:
        return math.inf

    def _more_stats(self) -> dict[str, float]:
        names = [name for name in ("skipped_pairs", "trust", "pace") if name in self._memory]
        return {"pairs": len(self._history)} | {name: self._memory[name] for name in names}
