"""Tell a user whose ``lr`` was meant for Adam, whether it came from the constructor or from a schedule."""

from collections.abc import Sequence
from dataclasses import dataclass

from nnopt.core.method import Group
from nnopt.core.records import Record
from nnopt.core.warning import warn_user

# An lr below this was probably meant for Adam.
_LEAST_PLAUSIBLE_LR = 0.02
# A schedule's warm-up counts as over after this many steps without a rise of lr.
_STEPS_AFTER_PEAK = 20


def planned_lr(groups: Sequence[Group]) -> float:
    """Return the highest lr that the groups have, or that one of torch's schedulers has noted in them."""
    return max(float(group.get(key, 0)) for group in groups for key in ("lr", "initial_lr", "max_lr"))


def warn_if_meant_for_adam(lr: float) -> bool:
    """Warn if lr is as small as a rate for Adam, and return whether it warned."""
    if not 0 < lr < _LEAST_PLAUSIBLE_LR:
        return False
    warn_user(
        f"lr={lr:g} looks like a rate for Adam. StochasticLBFGS finds the length of its steps itself, and this would "
        f"make them {1 / lr:.0f} times too short; leave lr out, or write lr=1, and let a schedule peak at 1"
    )
    return True


@dataclass
class PeakLR(Record):
    key = "peak_lr"

    lr: float = 0.0
    age: int = 0
    """The steps since the peak last rose."""

    def has_settled(self, groups: Sequence[Group]) -> bool:
        """Note this step's lr, and return whether a low peak has just proved final. That is true once for each peak."""
        if self.lr >= _LEAST_PLAUSIBLE_LR:
            return False
        lr = planned_lr(groups)
        self.lr, self.age = max(self.lr, lr), 0 if lr > self.lr else self.age + 1
        return self.age == _STEPS_AFTER_PEAK
