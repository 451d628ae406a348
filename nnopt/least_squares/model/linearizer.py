"""The evaluator of the least-squares methods: it calls the closure, and puts the model on the point."""

import math

import torch
from torch import Tensor

from nnopt.core.autograd.graph import has_hooks
from nnopt.core.evaluator import CurvatureEvaluator
from nnopt.core.point import Point
from nnopt.core.warning import warn_user
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.model.audit import refuse_distorting_hooks
from nnopt.least_squares.model.builder import ModelBuilder
from nnopt.least_squares.model.chooser import SolverChooser, is_matrix_free
from nnopt.least_squares.model.model import GaussNewtonModel

ModelPoint = Point[GaussNewtonModel]

# The general path is worth a warning from this share of the weights, and from this many: a curve fit has fewer.
_SLOW_SHARE, _SLOW_WEIGHTS = 0.25, 100


class Linearizer(CurvatureEvaluator):
    """It reports the size of each model in ``stats``."""

    objective: ResidualObjective

    def __init__(self, objective: ResidualObjective, chooser: SolverChooser, stats: dict[str, float]) -> None:
        super().__init__(objective)
        self.chooser, self._stats, self._record = chooser, stats, chooser.record
        self._is_audited = False

    def examine(self, x: Tensor) -> ModelPoint:
        objective, record = self.objective, self._record
        objective.unfuses = record.unfuses
        if (reused := self._from_accepted_trial(x)) is not None:
            builder, loss = reused
        else:
            builder = self._builder()
            x, loss = objective.run(x, builder.add)
        has_any_hooks = objective.caller.has_new_hooks or any(map(has_hooks, objective.flat.params))
        is_abandoned, is_hooked = objective.ranks.totals([builder.abandoned, has_any_hooks])
        if is_abandoned:
            record.unfuses = True
            return self.examine(x)
        if not math.isfinite(loss):
            return Point(x, loss, torch.full_like(x, math.nan))

        model = builder.finish(x)
        is_too_large = self.chooser.has_overestimated(model)
        record.rows, record.width = model.residuals, model.width
        if is_too_large and objective.remaining > 1:  # now that the size is known, the plan comes out right
            del model, builder
            return self.examine(x)
        if is_hooked and not self._is_audited and objective.remaining > 1:
            self._is_audited = True
            refuse_distorting_hooks(objective, x, model.solver)
        record.has_warned |= builder.has_warned
        self._warn_of_general_path(model)
        self._stats.update(
            residuals=model.residuals, fast_path=model.fast_share, solve_size=model.solver.order
        )
        return Point(x, loss, model.solver.gradient.to(x.dtype), model.mask, model, box=objective.box)

    def _from_accepted_trial(self, x: Tensor) -> tuple[ModelBuilder, float] | None:
        """If the closure's last call was at x, its graph saves another."""
        objective = self.objective
        if not objective.evaluations:
            return None
        kept, builder = objective.kept_at(x), None
        objective.release()
        if kept is not None:
            builder = self._builder()
            try:
                builder.add(kept.graph)
            except RuntimeError:
                # The closure went on to change a tensor of the graph. A real error comes again.
                builder = None
        if objective.ranks.totals([builder is None])[0] or builder is None or kept is None:
            return None
        return builder, kept.value + objective.decay_at(x)

    def renew(self, point: ModelPoint) -> bool:
        """Give the point a new model. Returns whether it is finite there."""
        point.release_curvature()
        point.known_curvature = self.objective.examine_with_fallbacks(self.examine, point.x).known_curvature
        return point.known_curvature is not None

    def restore_after_trial(self, point: ModelPoint) -> bool:
        """A trial has moved the parameters, which a matrix-free model needs at the point. Returns as `renew` does."""
        return self.renew(point) if is_matrix_free(point.curvature) else True

    def _builder(self) -> ModelBuilder:
        objective, chooser, record = self.objective, self.chooser, self._record
        request = chooser.request(objective.flat, objective.ranks)
        may_abandon = not record.unfuses and objective.remaining > 1
        return ModelBuilder(
            objective, chooser.solver_options(), request, chooser.seed, may_abandon, record.has_warned
        )

    def _warn_of_general_path(self, model: GaussNewtonModel) -> None:
        slow_share = 1 - model.fast_share
        if self._record.has_warned or is_matrix_free(model):
            return
        if slow_share < _SLOW_SHARE or slow_share * model.weights < _SLOW_WEIGHTS:
            return
        self._record.has_warned = True
        largest = max(model.obstacles, key=self.objective.flat.sizes.__getitem__)
        warn_user(
            f"{slow_share:.0%} of the weights are off the layer-wise path, because of {model.obstacles[largest]}. "
            "The steps are right, but can take many times as long. Use those weights only in linear layers, "
            "convolutions, embeddings or LayerNorm, on samples that do not affect one another; or freeze them; "
            "or use LBFGS",
        )
