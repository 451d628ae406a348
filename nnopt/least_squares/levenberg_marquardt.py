import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.descent import why_no_step
from nnopt.core.flat import norm
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.objective import Objective, Point
from nnopt.core.options import Check, flag, one_of, options_of, positive
from nnopt.core.status import Status
from nnopt.least_squares import damping as rules
from nnopt.least_squares.base import LeastSquaresMethod, ignore
from nnopt.least_squares.bending import bent
from nnopt.least_squares.systems import System

_MOST_TRIES = 50
_LARGEST_CURVE_FIT = 500


class LevenbergMarquardt(LeastSquaresMethod):
    """Damped Gauss-Newton steps, for fitting small networks and curves to high accuracy.

        x ← x + lr·s,   (JᵀJ + λD)s = −g

    A step is accepted only if it does not raise the loss. λ follows the ratio of the actual decrease to the
    predicted one. If that ratio is poor, the step is first bent along the valley (geodesic acceleration).

    The closure is the one for ``torch.optim.LBFGS``, or returns the loss without ``backward()``. That loss is
    ``mse_loss``, a sum or mean of squares, ``cross_entropy``, ``binary_cross_entropy_with_logits``, or a
    nonnegatively weighted sum of these. Or the closure returns residuals r, as a tensor with several elements or a
    tuple of tensors, and the loss is ½Σr². It may use a new batch in each step.

    Args:
        max_iter, max_eval, tolerance_grad, tolerance_change, process_group: as for `LBFGS`.
        damping: the first λ.
        scaling: D is the mean diagonal of JᵀJ times I for ``"identity"``, which suits networks, and that diagonal
            itself for ``"jacobian"``, which suits parameters in different units. ``"auto"`` takes the second
            for up to 500 parameters with at most one matrix among them, and switches if one finds no step.
        geodesic: whether steps are bent.
        solver: ``"auto"`` chooses by shape. ``"normal"`` and ``"qr"`` solve in parameter space, ``"residual"``
            in residual space, and ``"cg"`` without a matrix.
        memory_budget: the bytes that a dense solve may take.
        max_cg_iter: the most iterations of a matrix-free solve.

    Madsen, Nielsen and Tingleff, "Methods for Non-Linear Least Squares Problems", 2004; Transtrum and Sethna,
    "Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares minimization", 2012.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **LeastSquaresMethod._checks,
        "damping": positive,
        "scaling": one_of("auto", "identity", "jacobian"),
        "geodesic": flag,
    }

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        damping: float = 1.0,
        scaling: str = "auto",
        geodesic: bool = True,
        solver: str = "auto",
        memory_budget: float = DEFAULT_BUDGET,
        max_cg_iter: int = 100,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _note_new_loss(self, point: Point) -> None:
        memory = self._memory
        if memory.get("ended", True):  # nothing carries over from a problem that was solved
            for name in ("damping", "columns", "precise"):
                memory.pop(name, None)
            memory["floor"] = 0.0
        else:
            memory["floor"] = rules.batch_floor(
                memory["floor"], memory["last_damping"], memory["last_loss"], point.loss
            )
        memory["rescaled"] = False

    def _more_stats(self) -> dict[str, float]:
        return {"damping": self._memory.get("last_damping", float(self._options["damping"]))}

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        memory, scaling, linearization = self._memory, self._options["scaling"], point.curvature
        if not 0 < (trace := linearization.system.trace) < math.inf:
            return Status.NON_FINITE if trace else Status.STALLED
        matrices = sum(len(objective.flat.shapes[index]) > 1 for index in linearization.used)
        is_curve_fit = (matrices < 2 and linearization.weights <= _LARGEST_CURVE_FIT) != memory["rescaled"]
        has_columns = not linearization.system.holds_graph
        by_columns = has_columns and (scaling == "jacobian" or (scaling == "auto" and is_curve_fit))
        first = float(self._options["damping"])
        memory["floor"] = floor = memory["floor"] / (3 if memory["productive"] or memory["idle"] else 1)
        outcome = self._search(objective, point, by_columns, max(memory.get("damping", first), floor))
        may_switch = isinstance(outcome, Status) and scaling == "auto" and has_columns
        if may_switch and isinstance(other := self._search(objective, point, not by_columns, first), Point):
            outcome, memory["rescaled"] = other, not memory["rescaled"]
        memory["ended"] = isinstance(outcome, Status) or memory["idle"] > 2
        return outcome

    def _search(self, objective: Objective, point: Point, by_columns: bool, damping: float) -> Point | Status:
        """Raise the damping until a step is accepted."""
        memory, lr, weights = self._memory, float(self._options["lr"]), point.curvature.weights
        eps, growth, was_singular = torch.finfo(point.x.dtype).eps, 2.0, False
        metric = rules.column_metric(point, memory) if by_columns else point.curvature.system.trace / weights
        trials: list[tuple[float, float, float]] = []
        for _ in range(_MOST_TRIES):
            if trials and point.curvature.system.holds_graph:
                point.curvature = None
                point.curvature = self._examine(objective, point.x).curvature
            system: System = point.curvature.system
            step = system.step(damping * metric)
            if step is None or not -math.inf < (slope := system.gradient.dot(step).item()) <= 0:
                damping, was_singular = max(10 * damping, eps**2), True
                continue
            penalty = damping * step.dot(metric * step).item()
            promised = lr * (lr / 2 * (slope + penalty) - slope)
            x = point.x.add(point.masked(step.to(point.x.dtype)), alpha=lr)
            is_unseen = promised <= objective.eps * abs(point.loss) or torch.equal(x, point.x)
            if is_unseen and trials:
                break
            if is_unseen and not was_singular and damping > rules.LEAST:
                damping /= 1000  # it may be the damping alone that hides a decrease
                continue
            if self._options["geodesic"] and lr == 1 and not (is_unseen or system.holds_graph):
                trial = bent(objective, point, step, metric, promised)
            else:
                trial = Point(*objective.run(x, ignore))
            if -math.inf < trial.loss <= point.loss:
                gain_ratio = (point.loss - trial.loss) / promised if promised > 0 else 1.0
                memory["last_damping"] = damping
                memory["damping"] = rules.after_success(damping, gain_ratio)
                memory["precise"] = was_singular or memory["damping"] < 6 * eps * weights**0.5
                self.stats.update(gain_ratio=gain_ratio, cg_iterations=system.cg_iterations)
                trial.is_earned = not is_unseen
                return trial
            trials.append((lr * norm(step), promised, trial.loss - point.loss))
            # The growth quickens freely only while the damping is too small to shorten the step.
            is_felt = len(trials) > 1 and trials[-1][0] < trials[-2][0] / 2
            growth = min(growth, 8.0) if is_felt else growth
            damping, growth = damping * growth, 2 * growth
            if objective.remaining <= 0:  # the next step must not repeat these trials
                memory["damping"] = damping
        return why_no_step(objective, point, trials) if trials else Status.SEARCH_FAILED
