"""Choose the α of the weight decay ½α‖w‖² by the evidence.

The evidence rule (MacKay, 1992; Foresee and Hagan, 1997) takes the decay for a Gaussian prior on the weights, and finds
the width of that prior under which the data are likeliest:

    α = γ·s²/‖w‖²,   γ = tr JᵀJ(JᵀJ + α)⁻¹.

γ is the effective number of parameters. s² is ‖r‖²/(m − γ) for squares, and the weight of a label for cross-entropy.
"""

import dataclasses
import math

import torch
from torch import Tensor

from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.loss.weight_decay import Evidence, WeightDecay
from nnopt.least_squares.model.linearizer import ModelPoint
from nnopt.least_squares.solvers.interface import Penalty, Solver

_FIRST_SHARE = 1e-2  # of the first s²; it lets the fit take shape before the decay can flatten it
# On a network's first plateau the data look like noise, and the decay that suits noise would keep it there. So α does
# not rise until the loss has fallen to a share of what the first iteration left, or the wait has been long.
_SHARE_OFF_PLATEAU, _LONGEST_WAIT = 0.95, 40
_SETTLED_FIT = 1e-7  # a relative change of ‖r‖² that is too slight even for a plateau
# α falls only a part of the way. Weights that a passing low value lets grow would then hold it low.
_FALL_POWER, _MOST_FALL = 0.125, 10
_MOST_SHIFTS = 3
_SETTLED = 0.02  # a smaller relative change is not made, so that a run can end
_LEAST_FREEDOM = 0.01  # of the residuals' number: m − γ stays above this, where an estimate of γ may exceed m


def with_adapted_decay(point: ModelPoint, decay: WeightDecay) -> ModelPoint:
    """Choose α from this point's model. That makes a new loss; returns the point with that loss and its model."""
    model = point.curvature
    if model.tally is None or (parameters := effective_parameters(model.solver)) is None:
        return point
    before, old_diagonal = decay.at(point.x), decay.diagonal
    _update(decay, point.x, point.mask, model.tally, min(parameters, model.weights))
    addition = point.masked(decay.diagonal - old_diagonal).to(model.solver.gradient)
    solver = model.solver.with_added_penalty(Penalty(addition, addition * point.x))
    return dataclasses.replace(
        point,
        loss=point.loss + (decay.at(point.x) - before),
        known_gradient=solver.gradient.to(point.x),
        known_curvature=dataclasses.replace(model, solver=solver),
    )


def going_on_after_plateau(evidence: Evidence, point: Point, outcome: Point | Status) -> Point | Status:
    """If the fit has ended on what looked like a plateau, α may now rise, and the run goes on from there."""
    if evidence.is_waiting and (isinstance(outcome, Status) or not outcome.is_significant):
        evidence.is_waiting = False
        return Point(point.x, point.loss) if isinstance(outcome, Status) else outcome
    return outcome


def effective_parameters(solver: Solver) -> float | None:
    """γ. A shift at the level of rounding keeps it defined where there is no decay."""
    if not (0 < solver.trace < math.inf and solver.can_solve):
        return None
    shift = torch.finfo(solver.gradient.dtype).eps * solver.trace
    for _ in range(_MOST_SHIFTS):
        if (parameters := solver.effective_parameters(shift)) is not None:
            return max(parameters, 0.0)
        shift *= 100
    return None


def _update(
    decay: WeightDecay, x: Tensor, mask: Tensor | None, tally: Tally, effective_parameters: float
) -> None:
    """The weights without ``"auto"`` are taken to be determined by the data."""
    evidence = decay.evidence
    evidence.effective_parameters = effective_parameters
    used = torch.ones_like(x) if mask is None else mask
    chosen = decay.is_chosen * used
    square, share = chosen.dot(x.square()).item(), (chosen.sum() / used.sum()).item()
    if not (square > 0 and (tally.labels or tally.residuals)):
        return
    others = (used - chosen).sum().item()
    own_parameters = max(effective_parameters - others, share * effective_parameters / 2)
    dispersion = tally.dispersion(min(effective_parameters, (1 - _LEAST_FREEDOM) * tally.residuals))
    wanted = own_parameters * dispersion / square
    _note_fit(evidence, tally)
    if not evidence.decay:
        evidence.decay = min(wanted, _FIRST_SHARE * dispersion)
    elif wanted > (1 + _SETTLED) * evidence.decay and not evidence.is_waiting:
        evidence.decay = wanted
    elif wanted < (1 - _SETTLED) * evidence.decay:
        evidence.decay *= max((wanted / evidence.decay) ** _FALL_POWER, 1 / _MOST_FALL)


def _note_fit(evidence: Evidence, tally: Tally) -> None:
    evidence.updates += 1
    square = tally.residual_square
    if evidence.updates <= 2:
        evidence.plateau_square = square
    has_settled = math.isclose(square, evidence.last_square, rel_tol=_SETTLED_FIT)
    is_off_plateau = square < _SHARE_OFF_PLATEAU * evidence.plateau_square
    if has_settled or is_off_plateau or tally.labels or evidence.updates >= _LONGEST_WAIT:
        evidence.is_waiting = False
    evidence.last_square = square
