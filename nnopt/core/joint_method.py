"""The base of the methods that take one step for all parameters together, and that can call a closure."""

from collections.abc import Callable
from typing import Any, ClassVar, SupportsFloat

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from nnopt.core.box import box_of, sides_of
from nnopt.core.closure.caller import Caller
from nnopt.core.closure.inspection import ClosureCache
from nnopt.core.closure.libraries import ITERATION_COUNT
from nnopt.core.flat import FlatView
from nnopt.core.method import Group, Method, State
from nnopt.core.objective import Objective
from nnopt.core.ranks import Ranks, check_process_group, require_process_group
from nnopt.core.records import restored
from nnopt.core.refusal import Refusal
from nnopt.core.status import Status

Closure = Callable[[], Any]


class JointMethod(Method):
    """An optimizer whose options are mostly global, so that the groups must agree on them.

    Attributes:
        status: how the last step ended.
    """

    _group_options: ClassVar[frozenset[str]] = frozenset()
    """The options in which groups may differ."""
    _caller_class: ClassVar[type[Caller]] = Caller
    _process_group: Any = None
    _constructed = False

    status: Status
    _unread_stats: dict[str, SupportsFloat]
    """The stats that are still on a GPU. A step does not wait for them, so only a user who looks does."""
    _view: tuple[list[Any], FlatView] | None
    _memory: State
    """The first parameter's state, in which a user's subclass may keep entries of its own."""

    @property
    def stats(self) -> dict[str, float]:
        """Numbers about the last step, for logging."""
        while self._unread_stats:
            name, value = self._unread_stats.popitem()
            self._stats[name] = value.item() if isinstance(value, Tensor) else float(value)
        return self._stats

    @stats.setter
    def stats(self, stats: dict[str, float]) -> None:
        self._stats, self._unread_stats = stats, {}

    def _note_stats(self, **stats: SupportsFloat) -> None:
        """Add stats that may not have been read yet."""
        for name, value in stats.items():
            if isinstance(value, int | float):
                self._stats[name] = value
            else:
                self._unread_stats[name] = value

    def _objective(self, closure: Closure) -> Objective:
        """The closure as a function of all trainable weights, for one step."""
        if torch.is_inference_mode_enabled():
            raise Refusal(
                f"{self._name()} needs gradients, so step cannot run under inference_mode; use no_grad"
            )
        self._check_process_group()
        self._check_groups(self.param_groups)

        params = self._all_params
        if self._view is None and any(map(is_lazy, params)):
            with torch.enable_grad():
                closure()  # a lazy module gets its shapes in its first forward pass
        flat = self._flat_view(params)
        self._memory = self.state[params[0]]
        ranks = Ranks(self._process_group, flat.device)
        caller = self._caller_class(closure, flat, self._closure_cache, params)
        options = self._options
        box = box_of(self.param_groups, flat) if "bounds" in self._group_options else None
        return self._objective_class()(
            caller, flat, ranks, options.get("max_eval"), options.get("maximize", False), box
        )

    def _objective_class(self) -> type[Objective]:
        return Objective

    def _count_iterations(self) -> None:
        count = self._memory.get(ITERATION_COUNT, 0)
        self._memory[ITERATION_COUNT] = count + max(int(self.stats["iterations"]), 1)

    def _flat_view(self, params: list[Tensor]) -> FlatView:
        key = [(id(p), p.requires_grad, p.shape, p.dtype, p.device) for p in params]
        if self._view is None or self._view[0] != key:
            self._view = key, FlatView([param for param in params if param.requires_grad])
        return self._view[1]

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, without torch's bookkeeping for profilers, which costs as much as a small layer."""
        if not set_to_none or torch.compiler.is_compiling():
            return super().zero_grad(set_to_none)
        for group in self.param_groups:
            for param in group["params"]:
                param.grad = None

    # Groups and saved state

    def __init__(self, params: Any, defaults: Group) -> None:
        self._process_group = defaults.pop("process_group")
        self._check_process_group()
        super().__init__(params, defaults)
        self._constructed = True

    def _check_process_group(self) -> None:
        require_process_group(self._process_group, self._name())
        check_process_group(self._process_group)

    @property
    def _options(self) -> Group:
        return self.param_groups[0]

    @property
    def _all_params(self) -> list[Tensor]:
        return list(dict.fromkeys(param for group in self.param_groups for param in group["params"]))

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

    def _prepare_group(self, group: Group) -> None:
        super()._prepare_group(group)
        if "bounds" in self._group_options:
            sides_of(
                group,
                next((i for i, own in enumerate(self.param_groups) if own["params"] is group["params"]), 0),
            )

    def _restored_state(self, param: Tensor, saved: State, groups: list[Group]) -> State:
        return restored(saved, param.device)

    def _reset_caches(self) -> None:
        self.status = Status.RUNNING
        self.stats = {}
        self._view = None
        self._closure_cache = ClosureCache()

    def __getstate__(self) -> dict[str, Any]:
        local = self._process_group if isinstance(self._process_group, str) else None
        return super().__getstate__() | {"_process_group": local, "_constructed": True}
