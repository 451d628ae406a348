"""The evaluator of the least-squares methods: it calls the closure, and returns a point with a Gauss-Newton model."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import SupportsFloat

import torch
from torch import Tensor

from nnopt.core.autograd.graph import has_hooks
from nnopt.core.evaluator import CurvatureEvaluator
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.core.stopping import StoppingRule
from nnopt.core.warning import warn_user
from nnopt.least_squares.adjustments.interface import Adjustment
from nnopt.least_squares.chooser import Chooser
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.loss.chunk import Chunk, heights_of
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.loss.reader import LinearLoss
from nnopt.least_squares.loss.reading import reading_mode
from nnopt.least_squares.model.audit import refuse_distorting_hooks
from nnopt.least_squares.model.builder import ModelBuilder
from nnopt.least_squares.model.model import GaussNewtonModel, ModelPoint
from nnopt.least_squares.triangle import Triangle

# The general path is worth a warning from this share of the weights, and from this many: a curve fit has fewer.
_SLOW_SHARE, _SLOW_WEIGHTS = 0.25, 100


class Linearizer(CurvatureEvaluator):
    """Builds the model at each point, and reports its size in ``stats``."""

    objective: ResidualObjective
    has_triangle = True

    def __init__(
        self,
        objective: ResidualObjective,
        chooser: Chooser,
        adjustments: Sequence[Adjustment],
        stats: dict[str, float],
    ) -> None:
        super().__init__(objective)
        self._adjustments = adjustments
        self._chooser, self._stats, self._record = chooser, stats, chooser.linearization
        self._is_audited = self._is_provisional = self._is_changing_energy = False
        self._zero = 0.0
        """The natural zero of the loss, in this iteration."""

    def examine(self, x: Tensor) -> ModelPoint:
        try:
            return self._examine(x)
        except LinearLoss:
            if self._record.keeps_branches or self.objective.remaining < 1:
                raise
        self._record.keeps_branches = True
        return self._examine(x)

    def _examine(self, x: Tensor) -> ModelPoint:
        objective, record = self.objective, self._record
        objective.unfuses, objective.keeps_branches = record.unfuses, record.keeps_branches
        if (reused := self._from_accepted_trial(x)) is not None:
            builder, loss = reused
        else:
            builder = self._builder()
            x, loss = objective.read(x, builder.add)
        has_any_hooks = objective.caller.has_new_hooks or any(map(has_hooks, objective.flat.params))
        is_abandoned, is_hooked = objective.ranks.totals([builder.abandoned, has_any_hooks])
        if is_abandoned:
            record.unfuses = True
            return self.examine(x)
        if not math.isfinite(loss):
            return Point(x, loss, torch.full_like(x, math.nan))

        model = builder.finish(x)
        is_final = self._chooser.review(model)
        self._is_provisional = self._chooser.is_provisional(model)
        if not is_final and (objective.remaining > 1 or not model.is_approximate):
            del model, builder
            return self.examine(x)
        if is_hooked and not self._is_audited and objective.remaining > 1:
            self._is_audited = True
            refuse_distorting_hooks(objective, x, model.solver)
        self._warn_of_general_path(model)
        self._stats.update(
            residuals=model.residuals, fast_path=model.fast_share, solve_size=model.solver.order
        )
        self._stats.update(model.paths.stats)
        model.solver.ask_for_trace()
        record.added_height = self._added_by_lasting_weights(Point(x, loss))
        return Point(x, loss, model.solver.gradient.to(x.dtype), model.mask, model, box=objective.box)

    def with_gradient(self, x: Tensor) -> Point:
        return self.objective.examine_with_fallbacks(self.objective.differentiate, x)

    def triangle(self, x: Tensor) -> tuple[Point, Tensor]:
        point = self.objective.examine_with_fallbacks(self._with_triangle, x)
        return point.without_curvature(), point.curvature

    def _column_squares(self, x: Tensor) -> Tensor:
        return self.triangle(x)[1][:, :-1].square().sum(0)

    def _with_triangle(self, x: Tensor) -> Point[Tensor]:
        objective, flat = self.objective, self.objective.flat
        triangle, used = Triangle(flat, DEFAULT_BUDGET), set[int]()

        def add(chunk: Chunk) -> None:
            with reading_mode(flat.device):
                for jacobian in self._chooser.jacobians_of(chunk):
                    used.update(jacobian.graph.parameters)
                    triangle.add(jacobian)

        x, loss = objective.read(x, add)
        triangle.average_over(objective.ranks)
        users = objective.ranks.totals([index in used for index in range(len(flat.params))])
        if (decay := objective.decay) is not None:
            roots = decay.sqrt()
            triangle.add_rows(torch.cat([roots.diag(), (roots * x)[:, None]], 1))
        mask = flat.mask([count > 0 for count in users])
        return Point(x, loss, triangle.gradient.to(x), mask, triangle.matrix, box=objective.box)

    def revised(self, point: ModelPoint) -> ModelPoint:
        for adjustment in self._adjustments:
            point = adjustment.revise(point)
        height = float(point.curvature.written_height)
        self._record.fitted_height = height + self._record.added_height
        self._is_changing_energy = point.curvature.is_energy and self._record.is_on_minibatches
        self._zero = self._own_loss(point) - height
        self._record.height = height + (point.loss - self._own_loss(point))
        return point

    def _own_loss(self, point: Point) -> float:
        return self.objective.sign * self.objective.closure_loss(point)

    def _added_by_lasting_weights(self, point: Point) -> float:
        if not any(adjustment.has_lasting_weights for adjustment in self._adjustments):
            return 0.0
        return point.loss - self._own_loss(point) - self.objective.decay_at(point.x)

    def puts_off_end(self) -> bool:
        answers = [adjustment.puts_off_end() for adjustment in self._adjustments]
        return any(answers)

    def asks_to_repeat(self, start: Point, outcome: Point | Status, stopping: StoppingRule) -> bool:
        """Only J itself may end a run. Where a provisional model's step would, it is taken again with another."""
        height, chooser = self._record.height, self._chooser
        if isinstance(outcome, Point) and chooser.takes_back(start, outcome, height, self._column_squares):
            return True
        decrease = start.loss - outcome.loss if isinstance(outcome, Point) else 0.0
        has_gained = isinstance(outcome, Point) and outcome.is_significant and decrease > 0
        if self._is_provisional and (
            isinstance(outcome, Status) or not has_gained or stopping.is_slight(start, outcome)
        ):
            chooser.step_failed()
            return True
        chooser.step_ended(decrease / height if height > 0 else 0.0)
        if isinstance(outcome, Point):
            fitted = self._own_loss(outcome) - self._zero + self._added_by_lasting_weights(outcome)
            self._record.fitted_height = max(fitted, 0.0)
            self._record.fitted_squares = self._squares_at(outcome) if self._is_changing_energy else None
        return False

    def _squares_at(self, point: Point) -> float | None:
        """The height of an energy's squares, which tells new points from a new load on the same."""
        objective, heights = self.objective, list[SupportsFloat]()
        kept = objective.kept_at(point.x)
        if kept is not None and objective.ranks.count == 1:
            return sum(map(float, heights_of(kept.chunk).squares))
        if objective.remaining < 1:
            return None
        objective.read(point.x, lambda chunk: heights.extend(heights_of(chunk).squares))
        return objective.ranks.totals([sum(map(float, heights))])[0] / objective.ranks.count

    def _from_accepted_trial(self, x: Tensor) -> tuple[ModelBuilder, float] | None:
        """If the closure's last call was at x, build from its graph, which saves another call."""
        objective = self.objective
        if not objective.evaluations:
            return None
        kept, builder, loss = objective.kept_at(x), None, None
        objective.release()
        if kept is not None:
            builder = self._builder()
            # The closure may have gone on to change a tensor of the graph. A real error comes again.
            with suppress(RuntimeError):
                loss = objective.read_again(kept, builder.add)
        if objective.ranks.totals([loss is None])[0] or builder is None or loss is None:
            return None
        return builder, loss()

    def _builder(self) -> ModelBuilder:
        """Begin a model."""
        for adjustment in self._adjustments:
            adjustment.begin_model()
        return ModelBuilder(self.objective, self._chooser, self._observe)

    def _observe(self, chunk: Chunk, jacobians: Sequence[Jacobian]) -> None:
        for adjustment in self._adjustments:
            adjustment.observe(chunk, jacobians)

    def _warn_of_general_path(self, model: GaussNewtonModel) -> None:
        by_cause = model.paths.weights_by_cause()
        if self._record.has_warned or by_cause.total() < max(_SLOW_SHARE * model.weights, _SLOW_WEIGHTS):
            return
        self._record.has_warned = True
        warn_user(
            f"{by_cause.total() / model.weights:.0%} of the weights are off the layer-wise path, because of "
            f"{by_cause.most_common()[0][0]}. The steps are right, but gain less for their time; "
            "optimizer.describe_jacobian() says more. Use those weights only in linear layers, convolutions, "
            "embeddings or LayerNorm, on samples that do not affect one another; or freeze them; or use LBFGS",
        )
