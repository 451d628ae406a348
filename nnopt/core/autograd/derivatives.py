"""Many backward passes through one graph, for the methods that build Jacobians and Hessians."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from nnopt.core.autograd.graph import REENTRANT_CHECKPOINT, is_batched, is_custom, kind, node_outputs
from nnopt.core.closure.global_state import Patch, Scope, Setting
from nnopt.core.refusal import Refusal

# For fewer backward passes than this, a loop beats vmap.
_LEAST_VMAP_PASSES = 4
# The passes of one batch may hold this many numbers together.
_BATCH_ELEMENTS = 2**24
# A batch has at most this many passes, since vmap gains nothing from more.
_WIDEST_BATCH = 256

WRONG_UNDER_VMAP = {"Cdist"}
"""With a batch of gradients for one input, its backward pass returns that of the first for all."""


def _hide_fallbacks(hides: bool) -> None:
    (partial(warnings.filters.insert, 0) if hides else warnings.filters.remove)(_FALLBACK_FILTER)  # type: ignore[attr-defined]


_FALLBACK_FILTER = ("ignore", re.compile("There is a performance drop"), UserWarning, None, 0)
_hides_fallbacks = Setting(lambda: _FALLBACK_FILTER in warnings.filters, _hide_fallbacks)
"""Whether vmap keeps quiet about operations that it runs in a loop. ``catch_warnings`` is not safe among threads."""


# torch.autograd.grad calls it, however that was imported.
_engine = Patch(torch.autograd, "_engine_run_backward")


def watch_derivatives(note: Callable[[Sequence[Any], bool], None]) -> None:
    """For the rest of the scope, pass ``note`` the inputs of each backward pass, and whether it creates a graph."""

    def run(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        given = dict(zip(("create_graph", "inputs"), args[3:])) | kwargs
        note(given.get("inputs", ()), given.get("create_graph", False))
        return original(*args, **kwargs)

    _engine.route_to(run)


def refuse_reentrant(nodes: Iterable[Node]) -> None:
    if any(kind(node) == REENTRANT_CHECKPOINT for node in nodes):
        raise Refusal(
            "reentrant activation checkpointing hides the graph that this method needs; "
            "pass use_reentrant=False to torch.utils.checkpoint.checkpoint"
        )


@contextmanager
def noting_lost_graphs(nodes: Iterable[Node]) -> Iterator[list[str]]:
    """List the custom functions whose backward cannot be differentiated, during a pass with ``create_graph``.

    A second pass would leave out the paths through them, and say nothing.
    """
    lost: list[str] = []

    def check(name: str, results: Sequence[Tensor | None], arguments: Sequence[Tensor | None]) -> None:
        has_graph = any(argument is not None and argument.requires_grad for argument in arguments)
        for result in results:
            if result is None:
                continue
            is_marked = result.grad_fn is not None and result.grad_fn.name().endswith("::Error")
            if is_marked or (has_graph and not result.requires_grad and result.any()):
                lost.append(name)

    with ExitStack() as hooks:
        for node in nodes:
            if is_custom(name := kind(node)):
                hooks.enter_context(node.register_hook(partial(check, name)))
        yield lost


def batched(function: Callable[[Tensor], list[Tensor]], seeds: Tensor) -> list[Tensor]:
    """Return the stacked results for each row of ``seeds``. Operations that vmap cannot take run in a loop."""
    if len(seeds) >= _LEAST_VMAP_PASSES:
        try:
            with Scope():
                _hides_fallbacks.hold(True)
                return torch.vmap(function)(seeds)
        except RuntimeError:
            pass  # a real error comes again below
    if len(seeds) == 1:
        return [result.unsqueeze(0) for result in function(seeds[0])]
    return [torch.stack(parts) for parts in zip(*map(function, seeds))]


def keep_out_of_vmap(nodes: Iterable[Node]) -> None:
    """Make `batched` loop over passes through those of these nodes for which vmap is wrong in silence."""

    def refuse_batch(gradients: Sequence[Tensor | None]) -> None:
        if any(gradient is not None and is_batched(gradient) for gradient in gradients):
            raise RuntimeError("vmap is wrong for this operation")

    for node in nodes:
        if kind(node) in WRONG_UNDER_VMAP:
            node.register_prehook(refuse_batch)


def batch_width(nodes: Iterable[Node], more_elements: int) -> int:
    """How many passes through this graph to run at once, if each has so many elements in its seed and its result."""
    return max(1, min(_WIDEST_BATCH, _BATCH_ELEMENTS // (node_outputs(nodes) + more_elements)))


def matrix_rows(
    function: Callable[[Tensor], Tensor], seed: Tensor, indices: Tensor, out: Tensor, nodes: Iterable[Node]
) -> Tensor:
    """Fill each row of ``out`` with a linear function of a unit vector, shaped like ``seed``, at one index.

    ``nodes`` is the graph that the function runs through. Its size limits how many rows are made at once.
    """
    width = batch_width(nodes, out.shape[1] + seed.numel())
    for part, rows in zip(indices.split(width), out.split(width)):
        units = seed.new_zeros(len(part), seed.numel()).scatter_(1, part[:, None], 1)
        rows.copy_(batched(lambda unit: [function(unit)], units.view(len(part), *seed.shape))[0])
    return out
