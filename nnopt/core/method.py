"""The base of every optimizer: checked options, and state that is tagged and loaded whole or not at all."""

import copy
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from nnopt.core.formats import OPTIMIZER_STATE
from nnopt.core.options import Check, checked, number, refuse_misspellings
from nnopt.core.step_wrapper import wrap_step

Group = dict[str, Any]
State = dict[str, Any]

# The tags sit in the groups, because wrappers and distributed checkpoints drop other top-level keys.
_METHOD_KEY, _FORMAT_KEY, _SHAPES_KEY = "nnopt_method", "nnopt_format", "nnopt_shapes"


class Method(Optimizer):
    _checks: ClassVar[Mapping[str, Check]] = {}
    _torch_group_keys: ClassVar[frozenset[str]] = frozenset()
    """The group keys that identify an untagged state of the matching torch optimizer. It is empty if there is none."""

    profile_hook_step = staticmethod(wrap_step)  # type: ignore[assignment]

    def __init__(self, params: Any, defaults: Group) -> None:
        super().__init__(params, defaults | checked(defaults, self._checks))

    @classmethod
    def _name(cls) -> str:
        """Name the nnopt class that this is or extends, so that a user's subclass shares its checkpoints."""
        return next(base.__name__ for base in cls.__mro__ if base.__module__.startswith("nnopt."))

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            refuse_misspellings(param_group, self.defaults)
            self._prepare_group(param_group)
            self._check_groups(self.param_groups)
        except Exception:
            self.param_groups.pop()
            raise
        self._reset_caches()

    def _prepare_group(self, group: Group) -> None:
        """Check a new or loaded group, and complete it in place."""
        group.update(checked(group, self._checks))
        group.update({_METHOD_KEY: self._name(), _FORMAT_KEY: OPTIMIZER_STATE.version})

    def _check_groups(self, groups: list[Group]) -> None:
        """Raise if the groups do not fit together."""

    def _reset_caches(self) -> None:
        """Set every attribute that is derived from ``state`` and ``param_groups``."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if _format_of(state) != OPTIMIZER_STATE.version:  # a pickle of another release
            state = _migrated(state)
            state["state"] = defaultdict(dict, state["state"])
            for group in state["param_groups"]:
                group[_FORMAT_KEY] = OPTIMIZER_STATE.version
        super().__setstate__(state)
        if "differentiable" not in self._checks:
            self.defaults.pop("differentiable", None)  # torch adds it, and new groups would inherit it
        self._reset_caches()

    def state_dict(self) -> dict[str, Any]:
        def add_shapes(_: Optimizer, saved: dict[str, Any]) -> None:
            for group, saved_group in zip(self.param_groups, saved["param_groups"]):
                saved_group[_SHAPES_KEY] = [None if is_lazy(p) else list(p.shape) for p in group["params"]]

        with self.register_state_dict_post_hook(add_shapes, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of the state. One that does not fit is refused, and the optimizer stays as it was."""
        restored: dict[Tensor, State] = {}

        # torch would cast every tensor to its parameter's dtype, and share memory with the source. So it
        # loads the groups alone, and these hooks, which run inside the user's own, carry the state past it.
        def take_out(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            self._check_origin(saved)
            saved = _migrated(saved)
            groups = self._restored_groups(saved)
            for group, saved_group in zip(groups, saved["param_groups"]):
                for param, key in zip(group["params"], saved_group["params"]):
                    if saved["state"].get(key):
                        restored[param] = self._restored_state(param, saved["state"][key], groups)
                group["params"] = saved_group["params"]
            return {"state": {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(take_out),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(restored), prepend=True),
            torch.inference_mode(False),
        ):
            super().load_state_dict(state_dict)

    def _check_origin(self, saved: dict[str, Any]) -> None:
        if not {"state", "param_groups"} <= saved.keys():
            raise ValueError("this is not an optimizer's state: it needs 'state' and 'param_groups'")
        sizes = [len(group["params"]) for group in self.param_groups]
        saved_sizes = [len(group["params"]) for group in saved["param_groups"]]
        if sizes != saved_sizes:
            raise ValueError(
                f"the state has groups of {saved_sizes} parameters, and this optimizer of {sizes}; "
                "build the optimizer over the same parameters as the saved one"
            )
        for saved_group in saved["param_groups"]:
            self._check_tag(saved_group)

    def _restored_groups(self, saved: dict[str, Any]) -> list[Group]:
        groups = []
        for group, saved_group in zip(self.param_groups, saved["param_groups"]):
            groups.append(self.defaults | copy.deepcopy(saved_group) | {"params": group["params"]})
            for shape, param in zip(groups[-1].pop(_SHAPES_KEY, ()), group["params"]):
                if shape is not None and not is_lazy(param) and tuple(shape) != param.shape:
                    raise ValueError(
                        f"the state is for a parameter of shape {tuple(shape)} where this optimizer has "
                        f"{tuple(param.shape)}; load it with the model that it belongs to"
                    )
            lr = number("(-inf, inf)")("lr", groups[-1]["lr"])  # some of torch's schedulers end below 0
            groups[-1]["lr"] = abs(lr)
            self._prepare_loaded_group(groups[-1])
            groups[-1]["lr"] = lr
        self._check_groups(groups)
        return groups

    def _prepare_loaded_group(self, group: Group) -> None:
        self._prepare_group(group)

    def _check_tag(self, saved_group: Group) -> None:
        name, method = self._name(), saved_group.get(_METHOD_KEY)
        if method is None and self._torch_group_keys and self._torch_group_keys <= saved_group.keys():
            return
        if method != name:
            raise ValueError(
                f"this state was saved by {method or 'another optimizer'}, not by {name}; "
                f"load it into that method, or start {name} without a state"
            )

    def _restored_state(self, param: Tensor, saved: State, groups: list[Group]) -> State:
        """Return a checked copy of one parameter's saved state."""
        raise NotImplementedError


def _format_of(saved: dict[str, Any]) -> Any:
    """Return the version of a saved state. One from torch's own optimizer has no tags, and counts as current."""
    groups = saved.get("param_groups")
    if not groups or _METHOD_KEY not in groups[0]:
        return OPTIMIZER_STATE.version
    return groups[0].get(_FORMAT_KEY)


def _migrated(saved: dict[str, Any]) -> dict[str, Any]:
    return OPTIMIZER_STATE.migrate(saved, _format_of(saved), "this state")
