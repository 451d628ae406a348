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
from nnopt.core.stopping import StoppingRule
from nnopt.least_squares.linearizer import Linearizer
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.model.model import ModelPoint
from nnopt.least_squares.solvers.interface import Penalty, Solver
from nnopt.least_squares.weight_decay import DecayedObjective, Evidence, WeightDecay

_FIRST_SHARE = (
    1e-2  # α starts at this share of s², so that the fit takes shape before the decay can flatten it
)
# On a network's first plateau the data look like noise, and the decay that suits noise would keep it there. So α does
# not rise until the loss has fallen to a share of what the first iteration left, or the wait has been long.
_SHARE_OFF_PLATEAU, _LONGEST_WAIT = 0.95, 40
# α falls only a part of the way. Weights that a passing low value lets grow would then hold it low.
_FALL_POWER = 0.125
_SETTLED = 0.02  # a smaller relative change is not made, so that a run can end
_LEAST_FREEDOM = 0.01  # m − γ stays above this share of m, since an estimate of γ may exceed m


class EvidenceLinearizer(Linearizer):
    """A linearizer that also chooses the weight decay before each iteration."""

    objective: DecayedObjective
    _keeps_tally = True

    def with_adapted_loss(self, point: ModelPoint, stopping: StoppingRule) -> ModelPoint:
        adapted = _with_adapted_decay(point, self.objective.decay)
        stopping.progress.least_loss += adapted.loss - point.loss
        stopping.progress.last_loss = adapted.loss
        return adapted

    def asks_to_repeat(self, start: Point, outcome: Point | Status, stopping: StoppingRule) -> bool:
        """If the fit ends on what looked like a plateau, α may rise at last, and the run goes on from there."""
        if super().asks_to_repeat(start, outcome, stopping):
            return True
        evidence = self.objective.decay.evidence
        has_ended = (
            isinstance(outcome, Status) or not outcome.is_significant or stopping.is_slight(start, outcome)
        )
        if evidence.is_waiting and has_ended:
            evidence.is_waiting = False
            return True
        return False


def _with_adapted_decay(point: ModelPoint, decay: WeightDecay) -> ModelPoint:
    """Choose α from this point's model. That makes a new loss; returns the point with that loss and its model."""
    model = point.curvature
    if model.tally is None or (parameters := _effective_parameters(model.solver)) is None:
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


def _effective_parameters(solver: Solver) -> float | None:
    """γ, or None if it cannot be found. A shift at the level of rounding keeps it defined where there is no decay."""
    if not 0 < solver.trace < math.inf:
        return None
    parameters = solver.effective_parameters(torch.finfo(solver.gradient.dtype).eps * solver.trace)
    return None if parameters is None else max(parameters, 0.0)


def _update(
    decay: WeightDecay, x: Tensor, mask: Tensor | None, tally: Tally, effective_parameters: float
) -> None:
    """Move α towards γ·s²/‖w‖². The weights without ``"auto"`` are taken to be determined by the data."""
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
        evidence.decay *= (wanted / evidence.decay) ** _FALL_POWER


def _note_fit(evidence: Evidence, tally: Tally) -> None:
    evidence.updates += 1
    square = tally.residual_square
    if evidence.updates <= 2:
        evidence.plateau_square = square
    is_off_plateau = square < _SHARE_OFF_PLATEAU * evidence.plateau_square
    if is_off_plateau or tally.labels or evidence.updates >= _LONGEST_WAIT:
        evidence.is_waiting = False
