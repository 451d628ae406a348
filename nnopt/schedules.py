"""Diminishing stepsizes, as schedulers that work on any optimizer."""

import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from nnopt.core import formats
from nnopt.core.options import integer, nonnegative, positive

_UNSAVED = ("_overwrote", "_unloaded_rates")


class _Schedule(LRScheduler):
    """A schedule of the form lr·factor(k), where k counts calls of ``step`` in units of ``every``."""

    _unloaded_rates: list[float] | None = None
    """The rates of a new optimizer. If they are still there after a load, the optimizer's own state was not loaded."""

    def __init__(self, optimizer: Optimizer, every: int, last_epoch: int) -> None:
        self.every = integer(1)("every", every)
        found = [float(group["lr"]) for group in getattr(optimizer, "param_groups", [])]
        super().__init__(optimizer, last_epoch)
        self._overwrote = (found, self._current_rates())

    def _factor(self, k: int) -> float:
        raise NotImplementedError

    def get_lr(self) -> list[Any]:
        """Return the next rates.

        Like torch's schedulers, it changes a rate by a ratio, so that what another one did to it stays.
        """
        count, rates = self.last_epoch, self._current_rates()
        if count > 0 and (self._step_count == 1 or rates == self._unloaded_rates):
            self._unloaded_rates = None
            return self._get_closed_form_lr()
        self._unloaded_rates = None
        last_factor = self._factor_at(count - 1) if count > 0 else 1.0
        ratio = self._factor_at(count) / last_factor if last_factor else 0.0
        return [
            alone if rate == float(base * last_factor) else rate * ratio  # alone, it piles up no rounding
            for rate, base, alone in zip(rates, self.base_lrs, self._get_closed_form_lr())
        ]

    def _get_closed_form_lr(self) -> list[Any]:
        return [lr * self._factor_at(self.last_epoch) for lr in self.base_lrs]

    def _factor_at(self, count: int) -> float:
        return self._factor(max(count, 0) // self.every)

    def _current_rates(self) -> list[float]:
        return [float(group["lr"]) for group in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        state = {name: value for name, value in super().state_dict().items() if name not in _UNSAVED}
        return state | {"nnopt_method": type(self).__name__, "nnopt_format": formats.SCHEDULER_STATE.version}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state, name = dict(state_dict), type(self).__name__
        method, version = state.pop("nnopt_method", "another scheduler"), state.pop("nnopt_format", None)
        if method != name:
            raise ValueError(f"this state was saved by {method}, not by {name}; load it into that scheduler")
        state = formats.SCHEDULER_STATE.migrate(state, version, "this state")
        if len(state["base_lrs"]) != len(self.base_lrs):
            raise ValueError(
                f"the state is for {len(state['base_lrs'])} parameter groups, and the optimizer has "
                f"{len(self.base_lrs)}; build the optimizer with the same groups"
            )
        super().load_state_dict(state)
        # Built on an optimizer that was already loaded, a scheduler overwrites the saved rates: put them back.
        # Writing them always would be wrong for the schedulers of a SequentialLR that are not the current one.
        saved = [float(lr) for lr in self.get_last_lr()]
        if self._overwrote == (saved, self._current_rates()):
            for group, lr in zip(self.optimizer.param_groups, saved):
                group["lr"] = group["lr"].fill_(lr) if isinstance(group["lr"], Tensor) else lr
        elif self._current_rates() == self._overwrote[1] != saved:
            self._unloaded_rates = self._current_rates()


class HarmonicLR(_Schedule):
    """The classical diminishing stepsize, lr·min(1, (scale/(offset + k))^power).

    This covers β/(γ + k), min{γ, γ₁/(k + γ₂)} and 1/√k.

    Args:
        offset: ``scale`` by default, so that the stepsize starts at lr and has halved at k = ``scale``.
        every: k is the number of calls of ``step``, divided by this and rounded down.

    Example:
        >>> import nnopt, torch
        >>> optimizer = nnopt.IncrementalGradient([torch.zeros(1)], lr=1.0)
        >>> scheduler, rates = nnopt.HarmonicLR(optimizer, scale=1), []
        >>> for _ in range(5):
        ...     rates.append(round(scheduler.get_last_lr()[0], 2))
        ...     optimizer.step()
        ...     scheduler.step()
        >>> rates
        [1.0, 0.5, 0.33, 0.25, 0.2]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        scale: float,
        offset: float | None = None,
        power: float = 1.0,
        every: int = 1,
        last_epoch: int = -1,
    ) -> None:
        self.scale = float(positive("scale", scale))
        self.offset = self.scale if offset is None else float(nonnegative("offset", offset))
        self.power = float(nonnegative("power", power))
        super().__init__(optimizer, every, last_epoch)

    def _factor(self, k: int) -> float:
        return (self.scale / max(self.offset + k, self.scale)) ** self.power


class HalvingLR(_Schedule):
    """A stepsize that is halved in stages, each long enough that the stepsizes still sum to infinity.

    Stage j = 1, 2, … has lr/2^(j−1), and lasts ⌈stage_length·2^(j−1)/j⌉ values of k.

    Args:
        every: k is the number of calls of ``step``, divided by this and rounded down.

    Example:
        >>> import nnopt, torch
        >>> optimizer = nnopt.IncrementalGradient([torch.zeros(1)], lr=1.0)
        >>> scheduler, rates = nnopt.HalvingLR(optimizer, stage_length=2), []
        >>> for _ in range(5):
        ...     rates.append(round(scheduler.get_last_lr()[0], 2))
        ...     optimizer.step()
        ...     scheduler.step()
        >>> rates
        [1.0, 1.0, 0.5, 0.5, 0.25]
    """

    def __init__(
        self, optimizer: Optimizer, stage_length: float, every: int = 1, last_epoch: int = -1
    ) -> None:
        self.stage_length = float(positive("stage_length", stage_length))
        super().__init__(optimizer, every, last_epoch)

    def _factor(self, k: int) -> float:
        stage = 1
        while (k := k - math.ceil(self.stage_length * 2 ** (stage - 1) / stage)) >= 0:
            stage += 1
        return 0.5 ** (stage - 1)
