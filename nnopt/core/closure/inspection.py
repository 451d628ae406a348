"""What is known of a closure from earlier steps, and the checks that each new one gets."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from nnopt.core.autograd.derivatives import watch_derivatives
from nnopt.core.autograd.graph import consumers_below, kind, next_node_number, node_number
from nnopt.core.refusal import Refusal
from nnopt.core.warning import warn_user

# The cache remembers this many other closures, since a training loop may alternate between several.
_CACHED_CLOSURES = 7


class ClosureCache:
    """What earlier steps have shown of the closures. It only saves work, so it is no part of the saved state.

    Attributes:
        warns_of_strays: whether a scalar that is in no parameter group gets a warning.
        is_new: whether this closure's code has yet to be inspected.
        reads_gradients: whether it has been seen to use ``.grad`` while its backward pass was held back.
        placeholders: the parameters, and the blank tensors that `held_gradients` has made for them.
        drawers: for each library of random numbers, who was seen to draw, if the method keeps no `Drawers` itself.
    """

    def __init__(self, warns_of_strays: bool = True) -> None:
        self.warns_of_strays = warns_of_strays
        self._inspected: list[Any] = []
        self._code: Any = None
        self.is_new = True
        self.reads_gradients = False
        self.placeholders: tuple[Sequence[Tensor], list[Tensor]] | None = None
        self.drawers: dict[str, str] = {}

    def look_up(self, closure: Callable[[], Any]) -> None:
        """Recognise the closure by its code, since a training loop makes a new function in each step."""
        function = getattr(closure, "func", closure)
        self._code = getattr(function, "__code__", type(function))
        self.is_new = self._code not in self._inspected

    def pass_inspection(self) -> None:
        self._inspected = [self._code, *self._inspected[:_CACHED_CLOSURES]]
        self.is_new = False


class Inspection:
    """Checks the graphs of a step's first two calls for parts made outside the closure, and for unoptimised scalars."""

    def __init__(
        self, params: Sequence[Tensor], held_by_optimizer: Iterable[Tensor], warns_of_strays: bool
    ) -> None:
        self._warns_of_strays = warns_of_strays
        self._params, self._held = set(map(id, params)), set(map(id, held_by_optimizer))
        self._first_number = next_node_number()
        self._old_nodes: set[Any] = set()
        self._variables: dict[int, Tensor] = {}
        if warns_of_strays:
            watch_derivatives(self._note_variables)

    @property
    def has_old_nodes(self) -> bool:
        return bool(self._old_nodes)

    def check_first_call(self, tensor: Tensor) -> None:
        nodes = consumers_below(tensor.grad_fn) if tensor.grad_fn else {}
        leaves = [node for node in nodes if kind(node) == "AccumulateGrad"]
        if self._warns_of_strays:
            self._warn_of_stray_scalars([leaf.variable for leaf in leaves])
        # Each thread numbers its own nodes, and a view gets a new one when the weights move. So age is no proof.
        for leaf in leaves:
            if id(leaf.variable) in self._params:
                self._old_nodes.update(
                    node for node, _ in nodes[leaf] if node_number(node) < self._first_number
                )

    def check_second_call(self, tensor: Tensor) -> None:
        if tensor.grad_fn and not self._old_nodes.isdisjoint(consumers_below(tensor.grad_fn)):
            raise Refusal(
                "the loss, or a part of it, was computed outside the closure, so it does not follow the weights to a "
                "trial point; run the model and compute the whole loss inside the closure"
            )

    def _note_variables(self, inputs: Sequence[Any], creates_graph: bool) -> None:
        """Note the plain scalars by which the loss holds derivatives, such as a time. They need their gradient."""
        for each in inputs if creates_graph else ():
            if (
                isinstance(each, Tensor)
                and not isinstance(each, nn.Parameter)
                and each.is_leaf
                and not each.dim()
            ):
                self._variables[id(each)] = each  # kept, so that no other tensor gets its id

    def _warn_of_stray_scalars(self, leaves: Sequence[Tensor]) -> None:
        """Warn of a scalar that needs a gradient and is in no group.

        If a matrix is left out too, the user optimises only a part on purpose, and gets no warning.
        """
        strays = [leaf for leaf in leaves if id(leaf) not in self._held and id(leaf) not in self._variables]
        unknowns = [leaf for leaf in strays if leaf.dim() == 0 or isinstance(leaf, nn.Parameter)]
        if unknowns and all(leaf.numel() == 1 for leaf in unknowns):
            warn_user(
                f"the loss depends on a scalar (now {unknowns[0].item():g}) that requires a gradient but is in no "
                "parameter group, so this optimizer leaves it as it is; if it is an unknown to be found, pass it "
                "beside the model's parameters, and otherwise detach it",
            )
