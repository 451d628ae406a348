"""Marquardt's way to find a step: solve (JᵀJ + λD)s = −g, and raise λ until the loss falls.

The matrix D is in `scaling`, the rules for λ in `damping`, the correction of a step along a curved valley in
`geodesic`, and what a sketched step takes from the last in `momentum`.
"""

import math
from collections.abc import Generator, Iterator

import torch

from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.core.stopping import Progress, Rejection, why_no_step
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.model.chooser import Linearization
from nnopt.least_squares.model.linearizer import ModelPoint
from nnopt.least_squares.solvers.interface import Shift
from nnopt.least_squares.step.bounded import step_in_box
from nnopt.least_squares.step.damping import Damping, DampingSearch, is_lost_in_rounding
from nnopt.least_squares.step.geodesic import geodesic_acceleration
from nnopt.least_squares.step.interface import Proposal, StepStrategy, proposal_for
from nnopt.least_squares.step.momentum import Momentum
from nnopt.least_squares.step.scaling import Scaling

# After more idle iterations than this, a loss counts as minimised even if the user stops there.
_IDLE_AT_END = 2


class DampedStrategy(StepStrategy):
    _search: DampingSearch
    _scaling: Shift
    """The search for λ that is under way, and its D."""
    _is_trying_other_scaling = False

    def proposals(self, objective: ResidualObjective, point: ModelPoint) -> Iterator[Proposal]:
        """If ``scaling="auto"`` finds no step with one D, it tries the other. The status is that of the first."""
        damping, scaling = self._records[Damping], self._records[Scaling]
        first_damping = float(self._options["damping"])
        by_columns = scaling.is_by_columns(self._options["scaling"], point.curvature, objective.flat)
        start = damping.start_of_search(first_damping, is_new_batch=not self._records[Progress].has_iterated)
        self.status = yield from self._rising_damping(
            objective, point, scaling.matrix(point, by_columns), start
        )

        if self._options["scaling"] == "auto" and point.curvature.solver.cheap_diagonal is not None:
            self._is_trying_other_scaling = True
            yield from self._rising_damping(
                objective, point, scaling.matrix(point, not by_columns), first_damping
            )
        damping.has_ended = True

    def _rising_damping(
        self, objective: ResidualObjective, point: ModelPoint, scaling: Shift, start: float
    ) -> Generator[Proposal, None, Status]:
        """Returns why none of its proposals was accepted."""
        search = DampingSearch(start, torch.finfo(point.x.dtype).eps)
        self._search, self._scaling = search, scaling
        for damping in search:
            proposal = None  # to make room for the next factorisation
            proposal = self._solve(point, damping, objective.eps)
            if proposal is None:
                search.raise_for_singular_matrix()
            elif not proposal.is_significant and search.rejections:
                break
            elif proposal.is_significant or not search.lower_if_possible():
                yield proposal
        return why_no_step(objective, point, search.rejections) if search.rejections else Status.SEARCH_FAILED

    def _solve(self, point: ModelPoint, damping: float, eps: float) -> Proposal | None:
        """None if rounding has made the solve fail."""
        solver, lr, shift = point.curvature.solver, float(self._options["lr"]), damping * self._scaling
        if point.box is not None:
            if (found := step_in_box(point.box, point, shift)) is None:
                return None
            predicted_decrease = _model_decrease(found.slope, found.curvature, lr)
            return proposal_for(point, found.factorization, found.step, predicted_decrease, lr, eps)

        if (factorization := solver.factor(shift)) is None:
            return None
        step = factorization.step
        slope = solver.gradient.dot(step).item()
        if not -math.inf < slope <= 0:
            return None
        # The step's own equation gives its curvature sᵀJᵀJs without another product.
        curvature = -(slope + damping * solver.squared_length(step, self._scaling))
        predicted_decrease = _model_decrease(slope, curvature, lr)
        carried = self._records[Momentum].carried(len(self._search.rejections)) if lr == 1 else None
        if carried is not None and (momentum := factorization.momentum(carried.to(step))) is not None:
            addition, gain = momentum
            if gain > 0:
                step, predicted_decrease = step + addition, predicted_decrease + gain
        return proposal_for(point, factorization, step, predicted_decrease, lr, eps)

    def trial(self, objective: ResidualObjective, point: ModelPoint, proposal: Proposal) -> Point:
        if self._options["geodesic"] and self._options["lr"] == 1 and proposal.is_significant:
            return geodesic_acceleration(objective, point, proposal, self._scaling)
        return super().trial(objective, point, proposal)

    def step_accepted(self, point: ModelPoint, proposal: Proposal, trial: Point) -> None:
        records, search = self._records, self._search
        damping = records[Damping].accept(search.damping, proposal.gain_ratio(point.loss - trial.loss))
        records[Damping].has_ended = records[Progress].idle > _IDLE_AT_END
        is_too_small = is_lost_in_rounding(damping, torch.finfo(point.x.dtype).eps, point.curvature.weights)
        records[Linearization].needs_precision = search.was_singular or is_too_small
        records[Momentum].last_step = proposal.factorization.for_next_momentum(point.x, trial.x)
        if self._is_trying_other_scaling:
            records[Scaling].is_switched = not records[Scaling].is_switched

    def step_rejected(self, objective: ResidualObjective, rejection: Rejection) -> None:
        self._search.raise_for(rejection)
        # If the budget ends here, or with a new matrix-free model, the next step must not repeat these trials.
        if objective.remaining <= 1:
            self._records[Damping].next = self._search.damping

    def note_new_loss(self, point: Point) -> None:
        records = self._records
        damping, fitted_loss = records[Damping], records[Progress].last_loss
        records[Scaling].is_switched = False
        if damping.has_ended or fitted_loss is None:
            damping.forget()
            records[Scaling].reset()
            records[Momentum].reset()
            records[Linearization].needs_precision = False
            records[Linearization].is_on_minibatches = False
        else:
            records[Linearization].is_on_minibatches = True
            damping.note_batch(fitted_loss, point.loss)

    def stats(self) -> dict[str, float]:
        last = self._records[Damping].last
        return {"damping": float(self._options["damping"]) if last is None else last}


def _model_decrease(slope: float, curvature: float, lr: float) -> float:
    """Along lr times a step s, from gᵀs and sᵀJᵀJs."""
    return -lr * (slope + lr / 2 * curvature)
