"""The rules that every method calling a closure obeys. A subclass writes one iteration."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from nnopt.core.derivatives import open_graphs
from nnopt.core.flat import FlatView, largest, norm
from nnopt.core.method import Group, Method, State
from nnopt.core.objective import BudgetSpent, Objective, Point
from nnopt.core.options import Check, integer, nonnegative, optional
from nnopt.core.progress import Progress
from nnopt.core.ranks import Ranks, check_process_group
from nnopt.core.refusal import Refusal
from nnopt.core.status import Status

Closure = Callable[[], Any]


class ClosureMethod(Method):
    """Options are global, so the groups must agree on them. All state sits under the first parameter.

    Attributes:
        status: how the last step ended.
        stats: numbers about the last step, for logging.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        "lr": nonnegative,
        "max_iter": integer(1),
        "max_eval": optional(integer(1)),
        "tolerance_grad": optional(nonnegative),
        "tolerance_change": optional(nonnegative),
    }
    _group_options: ClassVar[frozenset[str]] = frozenset()
    """The options in which groups may differ."""
    _step_supports_amp_scaling = True  # makes GradScaler announce itself, so that it can be refused
    _objective_class: ClassVar[type[Objective]] = Objective
    _second_order: ClassVar[bool] = False
    """Whether an iteration needs `Point.curvature`, which `_examine` then provides."""
    _process_group: Any = None
    _constructed = False

    def __init__(self, params: Any, defaults: Group) -> None:
        self._process_group = defaults.pop("process_group")
        check_process_group(self._process_group, self._name())
        super().__init__(params, defaults)
        self._constructed = True

    def _reset_caches(self) -> None:
        self.status = Status.RUNNING
        self.stats: dict[str, float] = {}
        self._view: tuple[list[Any], FlatView] | None = None

    def __getstate__(self) -> dict[str, Any]:
        local = self._process_group if isinstance(self._process_group, str) else None
        return super().__getstate__() | {"_process_group": local, "_constructed": True}

    def add_param_group(self, param_group: Group) -> None:
        if self._constructed and isinstance(param_group, dict):  # a scheduler may have moved the options
            for name in self.defaults.keys() - self._group_options:
                param_group.setdefault(name, self._options[name])
        super().add_param_group(param_group)

    def _check_groups(self, groups: list[Group]) -> None:
        for group in groups[1:]:
            for name in self.defaults:
                if name not in self._group_options and group[name] != groups[0][name]:
                    raise ValueError(
                        f"{self._name()} takes one step for all parameters, so {name} must be the same in "
                        f"every group, got {groups[0][name]} and {group[name]}"
                    )

    def _restored_state(self, param: Tensor, saved: State, groups: list[Group]) -> State:
        return {
            name: _copied(value, None if name.endswith("_cpu") else param.device)
            for name, value in saved.items()
        }

    @property
    def _options(self) -> Group:
        return self.param_groups[0]

    @property
    def _all_params(self) -> list[Tensor]:
        return list(dict.fromkeys(param for group in self.param_groups for param in group["params"]))

    def _begin(self, closure: Closure | None) -> Objective:
        """Check the circumstances, and set ``_memory``, the method's state."""
        name = self._name()
        if not callable(closure):
            raise TypeError(f"{name} needs a closure that computes the loss: call optimizer.step(closure)")
        if hasattr(self, "found_inf"):
            del self.found_inf, self.grad_scale  # type: ignore[attr-defined]
            raise Refusal(f"{name} does not work with GradScaler; use autocast in bfloat16, which needs none")
        if torch.is_inference_mode_enabled():
            raise Refusal(f"{name} needs gradients, so step cannot run under inference_mode; use no_grad")
        # Lightning hands over only the last batch's closure, as a partial function of its module.
        trainer = getattr(next(iter(getattr(closure, "args", ())), None), "_trainer", None)
        if getattr(trainer, "accumulate_grad_batches", 1) != 1:
            raise Refusal(
                f"{name} evaluates its batch again at each trial point, so it would drop what Lightning "
                "accumulated; set accumulate_grad_batches=1 and use larger batches"
            )
        check_process_group(self._process_group, name)
        self._check_groups(self.param_groups)
        params = self._all_params
        if self._view is None and any(map(is_lazy, params)):
            with torch.enable_grad():
                closure()  # a lazy module gets its shapes in its first forward pass
        key = [(id(p), p.requires_grad, p.shape, p.dtype, p.device) for p in params]
        if self._view is None or self._view[0] != key:
            self._view = key, FlatView([param for param in params if param.requires_grad])
        flat = self._view[1]
        self._memory: State = self.state[params[0]]
        layout = self._layout(params)
        if self._memory.get("layout") != layout:  # what was learnt is about another vector
            self._memory.clear()
            self._memory["layout"] = layout
        self._follow_device(flat.device)
        ranks = Ranks(self._process_group, flat.device)
        return self._objective_class(closure, flat, ranks, self._options.get("max_eval"))

    @staticmethod
    def _layout(params: list[Tensor]) -> list[int]:
        """The bytes of each parameter that is trained, which tells a saved state what vector it is about."""
        return [param.numel() * param.element_size() * param.requires_grad for param in params]

    def _follow_device(self, device: torch.device) -> None:
        for name, value in self._memory.items():
            first = value[0] if isinstance(value, list) and value else value
            wanted = torch.device("cpu") if name.endswith("_cpu") else device
            if isinstance(first, Tensor) and first.device != wanted:
                self._memory[name] = _copied(value, wanted)

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take up to ``max_iter`` iterations. Returns the loss at the start."""
        objective = self._begin(closure)
        self.status, self.stats = Status.RUNNING, {"iterations": 0, "step_length": 0.0}
        point = with_gradient = Point(objective.start, math.nan)
        first_loss = None
        try:
            with objective.autocast(False), open_graphs() if self._second_order else nullcontext():
                for point in self._points(objective):
                    first_loss = point.loss if first_loss is None else first_loss
                    with_gradient = with_gradient if point.known_gradient is None else point
        except BudgetSpent:
            self.status = Status.RUNNING if self.stats["iterations"] else Status.SEARCH_FAILED
        finally:
            objective.settle(point.x, with_gradient.known_gradient, with_gradient.mask)
        self.stats |= {"loss": point.loss, "evaluations": objective.evaluations}
        self.stats |= {"gradient_norm": with_gradient.gradient_norm, **self._more_stats()}
        return _returned_loss(objective, first_loss)

    def _points(self, objective: Objective) -> Iterator[Point]:
        """The start and each accepted point. Sets the status if it ends before ``max_iter``."""
        yield (point := self._examine(objective, objective.start))
        self.status = self._status_at(point)
        if point.finite:
            self._resume_progress(point)
        for _ in range(self._options.get("max_iter", 1) if self._options["lr"] else 0):
            if self.status is Status.RUNNING and self._lacks_curvature(point):
                yield (point := self._examine(objective, point.x))
                self.status = self._status_at(point)
            if self.status is not Status.RUNNING:
                return
            progress = Progress(self._memory)
            outcome = (
                Status.STALLED
                if progress.is_exhausted(self._sweep(objective))
                else self._iterate(objective, point)
            )
            point.curvature = None  # so that two are never held at once
            if isinstance(outcome, Status):
                is_solved = outcome is Status.SEARCH_FAILED and progress.has_vanished(point, objective.eps)
                self.status = Status.STALLED if is_solved else outcome
                return
            before, point = point, outcome
            yield point
            self.status = self._note_progress(objective, before, point)

    def _examine(self, objective: Objective, x: Tensor) -> Point:
        """All that an iteration needs to know at x."""
        return objective.evaluate(x)

    def _lacks_curvature(self, point: Point) -> bool:
        return self._second_order and point.curvature is None

    def _note_new_loss(self, point: Point) -> None:
        """Called when a step does not start where the last one ended, with the same loss."""

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        """The next accepted point, or why there is none."""
        raise NotImplementedError

    def _more_stats(self) -> dict[str, float]:
        return {}

    def _status_at(self, point: Point) -> Status:
        if not point.finite:
            return Status.NON_FINITE
        tolerance = self._options.get("tolerance_grad")
        if point.known_gradient is not None and (
            point.gradient_norm == 0 or (tolerance and largest(point.gradient) <= tolerance)
        ):
            return Status.CONVERGED
        return Status.RUNNING

    def _resume_progress(self, point: Point) -> None:
        if not (progress := Progress(self._memory)).continues_at(point):
            self._note_new_loss(point)
            progress.start(point)
        progress.note_options(f"{float(self._options['lr'])} {self._options.get('line_search_fn')}")

    def _note_progress(self, objective: Objective, before: Point, point: Point) -> Status:
        memory, step, change = self._memory, point.x - before.x, abs(point.loss - before.loss)
        self.stats["iterations"] += 1
        self.stats["step_length"] = norm(step)
        # A plain step may go uphill, so there any clear change of the loss counts.
        has_moved = not self._descends() and change > objective.eps**0.5 * abs(before.loss)
        Progress(memory).note(point, objective.eps, point.is_earned, self._judges_by_gradient(), has_moved)
        # A second-order method finds the gradient in two ways, which differ by rounding.
        memory.update(
            last_loss=point.loss, last_gradient_norm=None if self._second_order else point.gradient_norm
        )
        tolerance = self._options.get("tolerance_change")
        is_slight = tolerance and (change < tolerance or largest(step) <= tolerance)
        memory["slight"] = memory["slight"] + 1 if is_slight else 0
        status = self._status_at(point)
        return Status.CONVERGED if memory["slight"] >= self._sweep(objective) else status

    def _descends(self) -> bool:
        """Whether accepted steps lower the loss, up to rounding."""
        return True

    def _judges_by_gradient(self) -> bool:
        """Whether every accepted point comes with its gradient."""
        return True

    def _sweep(self, objective: Objective) -> float:
        """The iterations that it takes to move every weight."""
        return 1


def _copied(value: Any, device: torch.device | None) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(device or "cpu", copy=True)
    return [_copied(item, device) for item in value] if isinstance(value, list) else copy.deepcopy(value)


def _returned_loss(objective: Objective, loss: float | None) -> Any:
    """What the closure returned, as torch has it, unless that is not the loss of the whole objective."""
    returned = objective.first_return
    if objective.ranks.count == 1 and (
        isinstance(returned, float) or (isinstance(returned, Tensor) and returned.numel() == 1)
    ):
        return returned
    return torch.tensor(loss, dtype=objective.flat.dtype, device=objective.flat.device)
