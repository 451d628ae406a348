"""How long the steps may be, judged from the gradients alone.

A batch played no part in the step before it. So its gradient tells fairly how much that step lowered the loss, and the
sum over the steps is the run's gain. A step of the share σ costs about σ·gᵀH₀g in noise and overshooting. The cost is
kept in proportion to the gain. A new network gains at once, and soon takes full steps. A model that is already good
gains little, so its steps stay short.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from nnopt.core.flat import is_safe_norm
from nnopt.core.records import Record
from nnopt.quasi_newton.stochastic.preconditioner import MOMENTUM, Slopes
from nnopt.quasi_newton.stochastic.scalars import (
    Scalar,
    assign_if,
    is_known,
    maximum,
    may_hold,
    minimum,
    reaches,
    where,
)

FIRST_SHARE = 1e-3
"""The share of a full step at which the warm-up starts. It is about the stepsize for fine-tuning pretrained models."""
# The cost may be this many times the gain. 40 overshoots on a pretrained encoder with a new head, and 10 slows short
# runs.
_COST_PER_GAIN = 15.0

# A gradient is clipped to this many times the usual norm.
_OUTLYING_GRADIENT = 5.0
# A gradient below this share of the usual norm counts as zero, as on a masked batch. Convergence is never so sudden.
_VANISHED_GRADIENT = 1e-4
# Gradients that stay that small for longer than this many times the steps so far are real.
_PATIENCE = 10
# Outside these norms, the squares of a gradient may leave the range of float32.
_SAFE_NORMS = (1e-6, 1e6)
# The gradients' unit is at least this, since its inverse must be a float32.
_LEAST_UNIT = 1e-30

# A factor of the step that was halved grows back by this factor each time that the loss has not risen.
_RECOVERY = 1.1


def adapted_step_factor(factor: float, is_worse: bool, most: float = 1.0) -> float:
    """Return a factor of the step, halved if the loss has risen, and otherwise grown back a little toward ``most``."""
    return factor / 2 if is_worse else min(most, _RECOVERY * factor)


@dataclass
class StepSizeController(Record):
    """The warm-up that the parameters share until their steps reach the full length."""

    key = "step_size"

    share: Scalar = FIRST_SHARE
    """The share of a full step that is taken."""
    first_share: float = FIRST_SHARE
    cost: Scalar = 0.0
    """The running mean of gᵀH₀g."""
    gain: Scalar = 0.0
    gain_variance: Scalar = 0.0
    """The sum of the steps' gains, and its variance.

    Each gain counts in units of the cost at that time, so the scale of the loss may change.
    """
    sure_gain: Scalar = 0.0
    """The highest that the gain has been, less its standard error."""
    last_length: Scalar = 0.0
    highest_lr: Scalar = 0.0

    def update(self, slopes: Sequence[tuple[float, Slopes]]) -> None:
        """Update the gain, the cost and the share from each parameter's ``lr`` and slopes."""
        lr = max(abs(own_lr) for own_lr, _ in slopes)
        cost = sum(own_lr / lr * each.along_own_step for own_lr, each in slopes)
        counts = (cost > 0) & (self.share < 1)
        if not may_hold(counts):
            return
        mean_cost = where(self.cost > 0, self.cost + (1 - MOMENTUM) * (cost - self.cost), cost)

        slope = sum(own_lr / lr * each.along_last_step for own_lr, each in slopes)
        gained = self.last_length * slope / mean_cost
        gain, variance = self.gain + gained, self.gain_variance + gained**2
        sure_gain = maximum(self.sure_gain, gain - variance**0.5)

        # With the highest lr, and not the current one, this does not undo a falling schedule.
        highest_lr = maximum(self.highest_lr, lr)
        share = minimum(1.0, self.first_share + _COST_PER_GAIN * sure_gain / highest_lr)
        assign_if(counts, self, cost=mean_cost, gain=gain, gain_variance=variance, sure_gain=sure_gain)
        assign_if(counts, self, highest_lr=highest_lr, share=share, last_length=lr * share)


@dataclass
class GradientScale(Record):
    """Brings the gradients to a scale that suits float32, and keeps unusual ones out of the running means."""

    key = "gradient_scale"

    unit: Scalar = 1.0
    usual_norm: Scalar = 0.0
    steps: Scalar = 0
    resting_steps: Scalar = 0
    """The steps in a row whose gradients had vanished."""

    def factor(self, norm: Scalar) -> Scalar:
        """Return the factor by which a gradient of this norm is multiplied. It is 0 for one that counts as zero."""
        if not may_hold(norm > 0):
            return 0.0
        if is_known(norm) and not self.usual_norm:
            self.usual_norm, self.unit = norm, min(1.0, norm / _SAFE_NORMS[0])
        self.resting_steps = self.resting_steps + ((norm > 0) & (norm < _VANISHED_GRADIENT * self.usual_norm))
        if reaches(self.resting_steps, _PATIENCE * self.steps + 1):
            self.usual_norm, self.unit = norm, self.unit * norm / self.usual_norm  # the loss has a new scale

        counts = (norm > 0) & (norm >= _VANISHED_GRADIENT * self.usual_norm)
        allowed = minimum(norm, _OUTLYING_GRADIENT * self.usual_norm)
        usual_norm = self.usual_norm + (1 - MOMENTUM) * (allowed - self.usual_norm)
        unit = maximum(self.unit, maximum(allowed / _SAFE_NORMS[1], _LEAST_UNIT))
        assign_if(counts, self, steps=self.steps + 1, resting_steps=0, usual_norm=usual_norm, unit=unit)
        return where(counts, allowed / norm / unit, 0.0)

    def steps_without_refresh(self) -> int:
        """On a device without float64, only the host can find the norm of a gradient of an extreme size."""
        return _PATIENCE * self.steps - self.resting_steps if is_safe_norm(self.usual_norm) else 0
