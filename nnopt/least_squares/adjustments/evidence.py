"""Choose the α of the weight decay ½α‖w‖² by the evidence.

The evidence rule (MacKay, 1992; Foresee and Hagan, 1997) takes the decay for a Gaussian prior on the weights, and finds
the width of that prior under which the data are likeliest:

    α = γ·s²/‖w‖²,   γ = tr JᵀJ(JᵀJ + α)⁻¹.

γ is the effective number of parameters. s² is ‖r‖²/(m − γ) for squares, and the weight of a label for cross-entropy.
Of several terms, each gives its own variance, and s² is their mean with the weights ‖rᵢ‖².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nnopt.core.records import Record
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.solvers.interface import Solver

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


@dataclass
class Evidence(Record):
    key = "evidence"

    decay: float = 0.0
    """The α of the groups with ``"auto"``."""
    effective_parameters: float = 0.0
    is_waiting: bool = True
    """Whether α may not rise yet."""
    updates: int = 0
    plateau_square: float = 0.0
    """‖r‖² after the first iteration."""


def effective_parameters(solver: Solver) -> float | None:
    """γ, or None if it cannot be found. A shift at the level of rounding keeps it defined where there is no decay."""
    if not 0 < solver.trace < math.inf:
        return None
    parameters = solver.effective_parameters(torch.finfo(solver.gradient.dtype).eps * solver.trace)
    return None if parameters is None else max(parameters, 0.0)


def update_decay(
    evidence: Evidence,
    x: Tensor,
    used: Tensor,
    is_chosen: Tensor,
    tallies: Sequence[Tally],
    effective_parameters: float,
) -> None:
    """Move α towards γ·s²/‖w‖². The weights without ``"auto"`` are taken to be determined by the data."""
    evidence.effective_parameters = effective_parameters
    tally, chosen = Tally.pooled(tallies), is_chosen * used
    square, share = chosen.dot(x.square()).item(), (chosen.sum() / used.sum()).item()
    if not (square > 0 and (tally.labels or tally.residuals)):
        return
    others = (used - chosen).sum().item()
    own_parameters = max(effective_parameters - others, share * effective_parameters / 2)
    dispersion = tally.dispersion(min(effective_parameters, (1 - _LEAST_FREEDOM) * tally.residuals))
    dispersion *= _concentration(tallies, tally)
    wanted = own_parameters * dispersion / square
    _note_fit(evidence, tally)
    if not evidence.decay:
        evidence.decay = min(wanted, _FIRST_SHARE * dispersion)
    elif wanted > (1 + _SETTLED) * evidence.decay and not evidence.is_waiting:
        evidence.decay = wanted
    elif wanted < (1 - _SETTLED) * evidence.decay:
        evidence.decay *= (wanted / evidence.decay) ** _FALL_POWER


def _concentration(tallies: Sequence[Tally], pooled: Tally) -> float:
    """The variance of the terms that hold the noise, over that of all residuals. An equation's have none."""
    if pooled.labels or not pooled.residual_square:
        return 1.0
    noisy = [each for each in tallies if each.residuals]
    return pooled.residuals * sum(
        (each.residual_square / pooled.residual_square) ** 2 / each.residuals for each in noisy
    )


def _note_fit(evidence: Evidence, tally: Tally) -> None:
    evidence.updates += 1
    square = tally.residual_square
    if evidence.updates <= 2:
        evidence.plateau_square = square
    is_off_plateau = square < _SHARE_OFF_PLATEAU * evidence.plateau_square
    if is_off_plateau or tally.labels or evidence.updates >= _LONGEST_WAIT:
        evidence.is_waiting = False
