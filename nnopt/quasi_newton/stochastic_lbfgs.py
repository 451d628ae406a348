"""L-BFGS on minibatches, for the loop that AdamW runs in.

This file gets the gradients, from ``.grad`` or from a closure. The step itself is in `stochastic.update`.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.closure.global_state import Scope, guarded, on_exit
from nnopt.core.closure.libraries import (
    lightning_trainer,
    refuse_accelerate_accumulation,
    refuse_lightning_accumulation,
)
from nnopt.core.closure.precision import Precision
from nnopt.core.flat import FlatView, norm
from nnopt.core.host import later
from nnopt.core.joint_method import Closure, JointMethod
from nnopt.core.objective import Objective, mean_gradient
from nnopt.core.options import Check, flag, integer, nonnegative, one_of, optional, options_of
from nnopt.core.point import Point
from nnopt.core.ranks import Ranks, check_process_group, has_other_ranks
from nnopt.core.status import Status
from nnopt.core.warning import warn_user
from nnopt.quasi_newton.stochastic.closures import LastMove, Snapshot
from nnopt.quasi_newton.stochastic.lr_watch import PeakLR, planned_lr, warn_if_meant_for_adam
from nnopt.quasi_newton.stochastic.scalars import Scalar, is_known, where
from nnopt.quasi_newton.stochastic.secants import PairCounts
from nnopt.quasi_newton.stochastic.shared import SharedState
from nnopt.quasi_newton.stochastic.step_size import StepSizeController
from nnopt.quasi_newton.stochastic.update import ClosureFeedback, update

# It warns after this many skipped steps in a row. One bad batch is no reason to warn.
_SKIPS_BEFORE_WARNING = 10


class StochasticLBFGS(JointMethod):
    """L-BFGS on minibatches. It takes the place of AdamW, and has no stepsize to tune.

        x ← x − lr·H·m

    m is a running mean of the batch gradients. H is an initial matrix that curvature pairs update, whenever the
    batches are quiet enough to give pairs. The initial matrix is a Kronecker product for the weights of linear and
    convolutional layers, and diagonal for others. The steps start short, and stay so on a model that is already good.
    docs/methods.md has the algorithm in full.

    Let ``lr`` fall from 1 towards 0 with a schedule. Or keep it at 1, pass closures, and call `snapshot` once an epoch.

    Args:
        lr: the share of the method's own step that is taken. It may differ between groups.
        history_size: the number of pairs kept, or 0 for none. By default it is 10, or as many as fit in 256 MiB.
        pair_interval: the steps whose gradients are averaged for one end of a pair. By default it is 5.
        initial_matrix: ``"diagonal"`` never takes a Kronecker product.
        weight_decay: decoupled, on the scale of AdamW's. It may differ between groups.
        maximize: whether the loss is raised, and not lowered.
        process_group: ranks whose gradients it averages itself. With DistributedDataParallel, leave it out.

    Example:
        >>> weight = torch.zeros(3, requires_grad=True)
        >>> optimizer = StochasticLBFGS([weight])
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     (weight - 0.5).square().sum().backward()
        ...     optimizer.step()
        >>> round(weight.mean().item(), 3)
        0.5
    """

    _group_options = frozenset({"lr", "weight_decay"})
    _checks: ClassVar[Mapping[str, Check]] = {
        "lr": nonnegative,
        "history_size": optional(integer(0)),
        "pair_interval": optional(integer(1)),
        "initial_matrix": one_of("auto", "diagonal"),
        "weight_decay": nonnegative,
        "maximize": flag,
    }

    _has_warned_of_lr = False
    _is_finite: Scalar
    """Whether the last gradient was finite."""
    _skips: Scalar
    """The steps in a row whose gradients were not finite."""

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        history_size: int | None = None,
        *,
        pair_interval: int | None = None,
        initial_matrix: str = "auto",
        weight_decay: float = 0,
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))
        self._has_warned_of_lr = warn_if_meant_for_adam(planned_lr(self.param_groups))

    @property
    def status(self) -> Status:
        """How the last step ended. On a GPU, asking waits for that step."""
        return self._status if self._is_finite else Status.NON_FINITE

    @status.setter
    def status(self, status: Status) -> None:
        self._status, self._is_finite = status, True

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, with the gradients in ``.grad`` or those of the closure. Returns the closure's loss."""
        if closure is None:
            return self._step_from_grad()
        if not callable(closure):
            raise TypeError(
                f"step takes a closure that computes the loss, or nothing; got {type(closure).__name__}"
            )
        if self._needs_objective(closure):
            return self._step_with_objective(closure)
        with torch.enable_grad():
            loss = closure()
        self._step_from_grad()
        self._note_stats(evaluations=1)
        if isinstance(loss, float) or (isinstance(loss, Tensor) and loss.numel() == 1):
            self._note_stats(loss=loss if isinstance(loss, float) else later(loss))
        return loss

    @guarded
    def snapshot(self, full_closure: Closure) -> Tensor:
        """Turn on variance reduction at the current point x̃, or renew it. Returns the full loss.

        ``full_closure`` evaluates the loss over all the data, in chunks if it likes. Each later ``step(closure)``
        then uses g(x) − g(x̃) + ∇f(x̃) for its gradient, at the cost of a second call of its closure.
        """
        if not callable(full_closure):
            raise TypeError("snapshot needs a closure that computes the loss over all the data")
        objective = self._objective(full_closure)
        objective.counts_statistics = False
        objective.prepare()
        point = objective.evaluate(objective.start)
        objective.accept(point)
        self.status = Status.RUNNING if point.finite else Status.NON_FINITE
        if point.finite:
            self._shared().of_all_weights()[Snapshot].renew(point, objective.eps)
        return point.x.new_tensor(objective.closure_loss(point))

    def _needs_objective(self, closure: Closure) -> bool:
        """Whether the closure may be called again in a step. Otherwise it is called once, as Adam calls it."""
        # Lightning's closure ends an accumulation. And without a group, a call may wait for the other ranks.
        is_managed = lightning_trainer(closure) is not None or (
            self._process_group is None and has_other_ranks()
        )
        if not is_managed:
            return True
        return bool(self._all_params) and self._shared().of_all_weights()[Snapshot].x is not None

    @guarded
    def _step_from_grad(self) -> None:
        params = self._all_params
        self.stats = {"evaluations": 0}
        if not params:  # an empty shard
            return
        self._check_groups(self.param_groups)
        # State that was made in inference mode could not be updated outside it.
        with torch.inference_mode(False), torch.no_grad():
            Precision(params[0].device).use_full()
            ranks = Ranks(self._process_group, params[0].device)
            gradients = (
                _own_gradients(params)
                if ranks.count == 1
                else _mean_gradients(self._flat_view(params), ranks)
            )
            self._update(gradients, None)
            self._skips = where(self._is_finite, 0, self._skips + 1)
        if is_known(self._is_finite) and int(self._skips) == _SKIPS_BEFORE_WARNING:
            warn_user(
                f"StochasticLBFGS has skipped {_SKIPS_BEFORE_WARNING} steps in a row, because their gradients were "
                "not finite; look for NaN or infinity in the data and the loss"
            )

    @guarded
    def _step_with_objective(self, closure: Closure) -> Any:
        refuse_lightning_accumulation(closure, "StochasticLBFGS with a snapshot")
        refuse_accelerate_accumulation("StochasticLBFGS with a closure")
        objective = self._objective(closure)
        records = self._shared().of_all_weights()
        snapshot, last_move = records[Snapshot], records[LastMove]
        self.status, self.stats = Status.NON_FINITE, {"iterations": 0, "step_length": 0.0}
        objective.prepare()
        # The closure's calls come first, so that an exception in one leaves the state as it was.
        point: Point = Point(objective.start, math.nan)
        with Scope():
            on_exit(lambda: objective.settle(point.x, point))
            point = last_move.examine(objective)
            objective.accept(point)
            gradients = _closure_gradients(objective, point, snapshot) if point.finite else None
        if gradients is not None:
            self._update(gradients, ClosureFeedback(snapshot.pace * last_move.factor, snapshot.x is not None))
        if self.stats["iterations"]:
            torch.clear_autocast_cache()  # an autocast block around the step would go on using the old weights
            end = objective.flat.read()
            last_move.start, last_move.end_norm = point.x, norm(end)
            self.stats["step_length"] = norm(end.sub_(point.x))

        self.stats["loss"], self.stats["gradient_norm"] = objective.closure_loss(point), point.gradient_norm
        self.stats["evaluations"] = objective.evaluations
        if snapshot.x is not None:
            self.stats["pace"] = snapshot.pace
        self._count_iterations()
        return objective.loss_to_return(self.stats["loss"])

    def _update(self, gradients: Mapping[Tensor, Tensor], feedback: ClosureFeedback | None) -> None:
        self.status = Status.RUNNING
        self.stats.update(iterations=0, gradient_norm=0.0)
        if not gradients:
            return
        shared = self._shared()
        if not self._has_warned_of_lr and shared.run[PeakLR].has_settled(self.param_groups):
            self._has_warned_of_lr = warn_if_meant_for_adam(shared.run[PeakLR].lr)
        gradient_norm = update(self.param_groups, gradients, self.state, shared, feedback)
        self._is_finite = gradient_norm < math.inf
        counts, controller = shared.run[PairCounts], shared.run[StepSizeController]
        self._note_stats(
            iterations=where(self._is_finite & (gradient_norm > 0), 1, 0),
            gradient_norm=gradient_norm,
            step_share=where(controller.cost > 0, controller.share, 1.0),
            pairs=counts.kept,
            skipped_pairs=counts.skipped,
            trust=counts.trust,
        )

    def _shared(self) -> SharedState:
        return SharedState(self.state, self._all_params)

    def _check_process_group(self) -> None:
        """Accept a missing process group, since the gradients then count as averaged already, as they do for Adam."""
        check_process_group(self._process_group)

    def _reset_caches(self) -> None:
        super()._reset_caches()
        self._skips = 0


def _own_gradients(params: list[Tensor]) -> dict[Tensor, Tensor]:
    return {param: param.grad for param in params if param.grad is not None}


def _mean_gradients(flat: FlatView, ranks: Ranks) -> dict[Tensor, Tensor]:
    """Return the mean gradients over the ranks. The ranks also take the first one's weights, as with a closure."""
    flat.write(ranks.adopt_first(flat.read()))
    gradient, is_used = mean_gradient(flat, ranks, [param.grad for param in flat.params])
    return {param: piece for param, piece, used in zip(flat.params, flat.split(gradient), is_used) if used}


def _closure_gradients(objective: Objective, point: Point, snapshot: Snapshot) -> dict[Tensor, Tensor]:
    """Return each parameter's gradient of the closure's own loss, whether that is raised or lowered."""
    flat = objective.flat
    if snapshot.x is None and objective.ranks.count == 1:
        return _own_gradients(flat.params)  # so that a sparse one stays sparse
    pieces = flat.split(objective.sign * snapshot.corrected(objective, point))
    return {
        param: piece
        for param, piece, start in zip(flat.params, pieces, flat.offsets)
        if snapshot.x is not None or point.uses_parameter_at(start)
    }
