"""Read an autograd graph. Its shapes, saved tensors and hooks are private to torch, and are used only here.

Where `READABLE` is False, callers treat a graph as opaque.
"""

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node, get_gradient_edge
from torch.utils.hooks import RemovableHandle

Edge = tuple[Any, int]
"""A tensor of the graph: the node that made it, and which of that node's outputs it is."""

Consumers = dict[Any, list[tuple[Any, int]]]
"""For each node, the nodes that take its output, and as which of their inputs."""

Item = TypeVar("Item", bound=Hashable)

REENTRANT_CHECKPOINT = "custom CheckpointFunction"
_MEAN_REDUCTION = 1  # in torch's own numbering
_UNREADABLE_OUTPUTS = 2**20  # a cautious guess at the size of a graph that cannot be read

with torch.enable_grad(), torch.inference_mode(False):
    _sample = torch.ones(1, requires_grad=True, device="cpu").pow(2).grad_fn
READABLE = callable(_sample) and hasattr(_sample, "_input_metadata") and hasattr(_sample, "_saved_self")


@cache
def _kind(cls: type) -> str:
    name = re.sub(r"Backward\d*(_copy)?$", "", cls.__name__)
    return f"custom {name}" if issubclass(cls, BackwardCFunction) else name


def kind(node: Node) -> str:
    """The operation, as "Addmm". A leaf tensor is "AccumulateGrad", and a user's function "custom" and its name.

    An operation that makes a copy of a view has the name of that view.
    """
    return _kind(type(node))


def is_custom(name: str) -> bool:
    return name.startswith("custom ")


def saved(node: Node, name: str, default: Any = None) -> Any:
    return getattr(node, f"_saved_{name}", default)


def edge_of(tensor: Tensor) -> Edge:
    edge = get_gradient_edge(tensor)
    return edge.node, edge.output_nr


def is_mean(node: Node) -> bool:
    """Whether the node of a loss function takes the mean of its elements."""
    return saved(node, "reduction") == _MEAN_REDUCTION


def dimensions(node: Node, count: int) -> list[int]:
    """The dimensions along which a reduction or the like works. Its input has ``count`` of them."""
    dims = saved(node, "dim")
    dims = [dims] if isinstance(dims, int) else dims or range(count)
    return [signed(dim) % max(count, 1) for dim in dims]


def order_of(transposition: Node, count: int) -> list[int]:
    """For each dimension of its result, the one that it was among its input's ``count``."""
    if kind(transposition) == "Permute":
        return [signed(dim) % count for dim in saved(transposition, "dims")]
    order = list(range(count))
    if kind(transposition) == "T":
        return order[::-1]
    if count:
        first, second = (signed(saved(transposition, name)) % count for name in ("dim0", "dim1"))
        order[first], order[second] = second, first
    return order


def signed(number: int) -> int:
    """Restore the sign of a number that a node has saved: a negative one comes back unsigned."""
    return number - 2**64 if number >= 2**63 else number


def shape_of(edge: Edge) -> tuple[int, ...]:
    return tuple(edge[0]._input_metadata[edge[1]].shape)


def dtype_of(edge: Edge) -> torch.dtype:
    return edge[0]._input_metadata[edge[1]].dtype


def device_of(edge: Edge) -> torch.device:
    return edge[0]._input_metadata[edge[1]].device


def outputs_of(node: Any) -> list[Edge]:
    return [(node, slot) for slot in range(len(node._input_metadata))]


def node_outputs(nodes: Iterable[Any]) -> int:
    """The number of elements that these nodes made."""
    if not READABLE:
        return _UNREADABLE_OUTPUTS
    return sum(torch.Size(output.shape).numel() for node in nodes for output in node._input_metadata)


def gradient_hooks(param: Tensor) -> dict[int, Callable[[Tensor], Any]]:
    """A parameter's gradient hooks, as the very dict that torch calls them from."""
    return getattr(param, "_backward_hooks", None) or {}


def has_hooks(param: Tensor) -> bool:
    return bool(gradient_hooks(param))


def accumulation_hooks(param: Tensor) -> Iterable[Callable[[Tensor], None]]:
    hooks = getattr(param, "_post_accumulate_grad_hooks", None)
    return hooks.values() if hooks else ()


def hooks_registered() -> int:
    """A count that rises whenever a hook of any kind is registered. A graph does not show those on its tensors."""
    return RemovableHandle.next_id


def is_batched(tensor: Tensor) -> bool:
    """Whether vmap is running over it."""
    return torch._C._functorch.is_batchedtensor(tensor)


def unwrapped(batched: Tensor) -> Tensor:
    """The whole batch of a tensor that vmap is running over."""
    return torch._C._functorch.get_unwrapped(batched)


def version_of(tensor: Tensor) -> int:
    return tensor._version


def node_number(node: Any) -> int:
    """A node's sequence number. Within a thread, later nodes have higher ones. A leaf has the highest of all."""
    return node._sequence_nr()


def next_node_number() -> int:
    return torch._C._autograd._get_sequence_nr()  # type: ignore[attr-defined]


def is_in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1  # type: ignore[attr-defined]


def is_transformed(tensor: Tensor) -> bool:
    """Whether a transform of ``torch.func`` has wrapped it."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


plain_tensors = torch._C.DisableTorchFunctionSubclass
"""A context in which subclasses of Tensor, such as PINA's labelled ones, act and give results like plain tensors."""


def traverse(
    starts: Iterable[Item], successors: Callable[[Item], Iterable[Item]], seen: set[Item] | None = None
) -> Iterator[Item]:
    """Visit once each item that can be reached from the starts, depth first. Every search of a graph uses this.

    An item is yielded before its successors are asked for. Those in ``seen`` are skipped, and the rest are added to it.
    """
    stack, seen = list(starts), set() if seen is None else seen
    while stack:
        if (item := stack.pop()) not in seen:
            seen.add(item)
            yield item
            stack += successors(item)


def children(node: Any) -> list[Any]:
    """The nodes that made this node's inputs."""
    return [child for child, _ in node.next_functions if child is not None]


def inputs_of(node: Any) -> list[tuple[int, Edge]]:
    """The inputs that require a gradient, each with its position."""
    return [(position, edge) for position, edge in enumerate(node.next_functions) if edge[0] is not None]


def leaves_below(root: Any, seen: set[Any]) -> Iterator[Tensor]:
    """The leaf tensors below a node, apart from those below the nodes in ``seen``, to which it adds."""
    for node in traverse([root], children, seen):
        if kind(node) == "AccumulateGrad":
            yield node.variable


def reaches(tensor: Tensor, leaf_ids: Collection[int]) -> bool:
    """Whether the tensor may depend on one of these leaves. Reentrant checkpointing hides its own."""
    if tensor.grad_fn is None:
        return id(tensor) in leaf_ids
    root: Any = tensor.grad_fn
    for node in traverse([root], children):
        name = kind(node)
        if name == REENTRANT_CHECKPOINT or (name == "AccumulateGrad" and id(node.variable) in leaf_ids):
            return True
    return False


def pulled_back(edge: Edge, gradient: Tensor) -> list[Any]:
    """Run one node backward: the gradient for each of its inputs, or None."""
    node, slot = edge
    outputs = node._input_metadata
    arguments: list[Tensor | None] = [None] * len(outputs)
    dtype = outputs[slot].dtype
    arguments[slot] = gradient if gradient.dtype == dtype else gradient.to(dtype)
    results = node(*arguments)
    return [
        None if result is None or child[0] is None else _summed_to(result, shape_of(child))
        for result, child in zip(results if isinstance(results, tuple) else [results], node.next_functions)
    ]


def _summed_to(gradient: Tensor, shape: tuple[int, ...]) -> Tensor:
    return gradient if gradient.shape == shape else gradient.sum_to_size(shape)


def consumers_below(root: Any) -> Consumers:
    """The consumers of every node from the root down."""
    consumers: Consumers = {root: []}

    def new_children(node: Any) -> Iterator[Any]:
        for position, (child, _) in enumerate(node.next_functions):
            if child in consumers:
                consumers[child].append((node, position))
            elif child is not None:
                consumers[child] = [(node, position)]
                yield child

    for _ in traverse([root], new_children):
        pass
    return consumers
