"""The parameters that error bars are asked for, in any form that an optimizer takes."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from nnopt.core.box import Box, box_of
from nnopt.core.flat import FlatView


class Parameters:
    """A covariance has a row for each element of each tensor, frozen ones too.

    Attributes:
        trained: those that require a gradient, as one vector.
        places: the rows of that vector's elements in the covariance.
    """

    def __init__(self, params: Any, function: str) -> None:
        entries = _listed(params)
        self._groups: list[dict[str, Any]] = [
            {"params": _tensors(entry.get("params")), "bounds": entry.get("bounds")}
            for entry in (
                entries if all(isinstance(each, dict) for each in entries) else [{"params": entries}]
            )
        ]
        tensors = [param for group in self._groups for param in group["params"]]
        if not tensors or not all(isinstance(param, Tensor) for param in tensors):
            raise TypeError(
                f"{function} needs the fitted tensors or groups of them, such as model.parameters()"
            )
        self.tensors: list[Tensor] = list(dict.fromkeys(tensors))
        whole = FlatView(self.tensors)
        self.size = whole.size
        self.trained = FlatView([param for param in self.tensors if param.requires_grad])
        mask = whole.mask([param.requires_grad for param in self.tensors])
        self.places = torch.arange(self.size, device=whole.device) if mask is None else mask.nonzero()[:, 0]

    @property
    def box(self) -> Box | None:
        return box_of(self._groups, self.trained)


def _listed(params: Any) -> list[Any]:
    return (
        list(params) if isinstance(params, Iterable) and not isinstance(params, Tensor | dict) else [params]
    )


def _tensors(params: Any) -> list[Any]:
    """It drops the names of ``named_parameters()``."""
    return [each[-1] if isinstance(each, tuple) and each else each for each in _listed(params)]
