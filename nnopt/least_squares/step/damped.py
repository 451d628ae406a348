"""Marquardt's way to find a step: solve (JᵀJ + λD)s = −g, and raise λ until the loss falls.

The matrix D is in `scaling`, the rules for λ in `damping`, and the correction of a step along a curved valley in
`geodesic`.
"""

import math
from collections.abc import Generator, Iterator

import torch

from nnopt.core.flat import is_small_fit, norm
from nnopt.core.host import Lazy, later, speculate
from nnopt.core.point import Point
from nnopt.core.records import Records
from nnopt.core.status import Status
from nnopt.core.stopping import Progress, Rejection, why_no_step
from nnopt.least_squares.model.model import Linearization
from nnopt.least_squares.solvers.interface import Shift
from nnopt.least_squares.step.averaging import Averaging
from nnopt.least_squares.step.bounded import step_in_box
from nnopt.least_squares.step.damping import Damping, DampingSearch, is_lost_in_rounding
from nnopt.least_squares.step.geodesic import geodesic_acceleration
from nnopt.least_squares.step.interface import Proposal, StepStrategy
from nnopt.least_squares.step.scaling import Scaling

# After more idle iterations than this, a loss counts as minimised even if the user stops there.
_IDLE_AT_END = 2


def is_new_problem(records: Records) -> bool:
    """Whether a new loss follows one that was minimised, or none. Otherwise it is the next minibatch."""
    return records[Damping].has_ended or records[Progress].last_loss is None


class DampedStrategy(StepStrategy):
    name = "damped"
    _search: DampingSearch
    _scaling: Shift
    """The search for λ that is under way, and its D."""
    _is_trying_other_scaling = False

    @classmethod
    def note_new_loss(cls, records: Records, point: Point) -> None:
        records[Scaling].is_switched = False
        last, damping, averaging = records[Linearization], records[Damping], records[Averaging]
        last.is_on_minibatches = not is_new_problem(records)
        if not last.is_on_minibatches:
            damping.forget()
            averaging.reset()
            records[Scaling].reset()
            last.needs_precision = False
        elif point.curvature.is_energy:
            damping.floor = damping.overfit = 0.0
            averaging.note_batch(point, last.fitted_squares)
        else:
            averaging.reset()
            damping.note_batch(last.fitted_height, float(point.curvature.written_height) + last.added_height)

    def proposals(self) -> Iterator[Proposal]:
        """If ``scaling="auto"`` finds no step with one D, it tries the other. The status is that of the first."""
        point, trace = self._point, self._solver.trace
        if not 0 < trace < math.inf:
            self.status = Status.STALLED if trace == 0 else Status.NON_FINITE
            return
        damping, scaling = self._records[Damping], self._records[Scaling]
        first_damping = float(self._options["damping"])
        by_columns = scaling.is_by_columns(self._options["scaling"], point, self._objective.flat)
        start = damping.start_of_search(first_damping, is_new_batch=not self._records[Progress].has_iterated)
        start = max(start, self._records[Averaging].floor)
        self.status = yield from self._rising_damping(scaling.matrix(point, self._height, by_columns), start)

        if self._options["scaling"] == "auto" and self._solver.cheap_diagonal is not None:
            self._is_trying_other_scaling = True
            yield from self._rising_damping(
                scaling.matrix(point, self._height, not by_columns), first_damping
            )
        damping.has_ended = True

    @property
    def _is_small_fit(self) -> bool:
        return is_small_fit(self._objective.flat.shapes)

    def _rising_damping(self, scaling: Shift, start: float) -> Generator[Proposal, None, Status]:
        """Propose steps with one D. Returns why none of them was accepted."""
        search = DampingSearch(start, torch.finfo(self._point.x.dtype).eps)
        self._search, self._scaling = search, scaling
        for damping in search:
            proposal = None  # to make room for the next factorisation
            proposal = self._solve(damping)
            if proposal is None:
                search.raise_for_singular_matrix()
            elif not proposal.is_significant and search.rejections:
                break
            elif proposal.is_significant or not search.lower_if_possible(self._is_small_fit):
                yield proposal
        if not search.rejections:
            return Status.SEARCH_FAILED
        return why_no_step(self._objective, self._point, search.rejections)

    def _solve(self, damping: float) -> Proposal | None:
        """The proposal for this λ, or None if rounding has made the solve fail."""
        point, shift = self._point, damping * self._scaling
        if point.box is not None:
            if (found := step_in_box(point.box, point, shift)) is None:
                return None
            return self._proposal(found.solution, found.step, self._decrease(found.slope, found.curvature))
        return speculate(lambda: self._solve_without_bounds(damping, shift))

    def _solve_without_bounds(self, damping: float, shift: Shift) -> Proposal | None:
        solver = self._solver
        if (solution := solver.factor(shift)) is None:
            return None
        slope = later(solver.gradient.dot(solution.step))
        length = solver.squared_length(solution.step, self._scaling)

        def decrease() -> float:
            """The step's own equation gives its curvature sᵀJᵀJs without another product."""
            return self._decrease(float(slope), -(float(slope) + damping * float(length)))

        proposal = self._proposal(solution, solution.step, Lazy(decrease))
        return proposal if -math.inf < float(slope) <= 0 else None

    def _decrease(self, slope: float, curvature: float) -> float:
        """The decrease that the model predicts along lr times a step s, from gᵀs and sᵀJᵀJs."""
        return -self._lr * (slope + self._lr / 2 * curvature)

    def trial(self, proposal: Proposal) -> Point:
        if self._options["geodesic"] and proposal.is_significant:
            return geodesic_acceleration(self._objective, self._point, proposal, self._lr, self._scaling)
        return super().trial(proposal)

    def step_accepted(self, proposal: Proposal, trial: Point) -> None:
        records, search, point = self._records, self._search, self._point
        self.stats["gain_ratio"] = gain_ratio = proposal.gain_ratio(point.loss - trial.loss)
        damping = records[Damping].accept(search.damping, gain_ratio)
        if records[Linearization].is_on_minibatches:
            records[Damping].stride = norm(trial.x - point.x) / (norm(point.x) or math.inf)
        records[Damping].has_ended = records[Progress].idle > _IDLE_AT_END
        is_too_small = is_lost_in_rounding(damping, torch.finfo(point.x.dtype).eps, point.curvature.weights)
        records[Linearization].needs_precision = search.was_singular or is_too_small
        if self._is_trying_other_scaling:
            records[Scaling].is_switched = not records[Scaling].is_switched

    def step_rejected(self, proposal: Proposal, trial: Point) -> None:
        length, rise = self._lr * norm(proposal.step), trial.loss - self._point.loss
        self._search.raise_for(Rejection(length, proposal.predicted_decrease, rise))
        # If the budget ends here, or with a new matrix-free graph, the next step must not repeat these trials.
        if self._objective.remaining <= 1:
            self._records[Damping].next = self._search.damping
