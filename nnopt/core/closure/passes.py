"""The calls of ``backward()`` in one call of a closure. Those that reach ``.grad``, and stay there, are the loss."""

from collections.abc import Callable, Sequence
from typing import SupportsFloat

from torch import Tensor

from nnopt.core.autograd.graph import leaves_below, reaches, version_of
from nnopt.core.closure.backward import BackwardCall
from nnopt.core.host import any_later
from nnopt.core.refusal import Refusal


class Passes:
    """Sorts the backward passes of one call of the closure into those of the loss and the others.

    Attributes:
        losses: the value of each pass that is a part of the loss, or None for one without a scalar.
        others: the values of those that reach no parameter, as for another model or for an input's gradient.
    """

    def __init__(self, params: Sequence[Tensor], number: Callable[[Tensor], SupportsFloat]) -> None:
        self._params, self._number = params, number
        self.losses: list[SupportsFloat | None] = []
        self.others: list[SupportsFloat | None] = []
        self.count = 0
        self._had_gradient: SupportsFloat = False

    def run(self, call: BackwardCall, expects_more: bool) -> None:
        """Do the real pass. With ``expects_more``, it prepares to see ``.grad`` being zeroed before the next."""
        params = self._params
        if self.losses and self._is_cleared():
            self.losses.clear()
        before = self._gradient_versions() if self.count else None
        call.run()
        if before is None:
            has_reached = any(param.grad is not None for param in params)
        else:
            has_reached = before != self._gradient_versions()
        self._had_gradient = expects_more and self._has_gradient()
        self._note(self._value(call), has_reached)

    def hold(self, call: BackwardCall, consume: Callable[[Tensor], None], expects_more: bool) -> None:
        """Hand the loss to ``consume`` in place of the pass, if it is for the parameters.

        A lone pass is taken to be for them, without a look at its graph.
        """
        loss, ids = call.loss, set(map(id, self._params))
        is_ours = call.inputs is None or self._has_our_inputs(call, ids)
        if is_ours and loss is None:
            raise Refusal("this method needs backward() to be called on a loss with one element")
        # Asked for first, so that it comes with the first read that ``consume`` makes.
        value = self._value(call)
        if is_ours and loss is not None and loss.requires_grad:
            is_ours = not (expects_more or self.count) or reaches(loss, ids)
            if is_ours:
                consume(loss)
        if not is_ours:
            call.run()
        self._note(value, is_ours)

    def _has_our_inputs(self, call: BackwardCall, ids: set[int]) -> bool:
        inputs = call.inputs.values() if isinstance(call.inputs, dict) else call.inputs
        named = {id(inputs)} if isinstance(inputs, Tensor) else set(map(id, inputs))
        if named.isdisjoint(ids):
            return False
        root = None if call.loss is None else call.loss.grad_fn
        if root is not None and any(id(leaf) in ids - named for leaf in leaves_below(root, set())):
            raise Refusal(
                "backward(inputs=...) leaves out some of this optimizer's parameters, and this method moves all that "
                "the loss depends on; give the optimizer only those inputs, freeze the others with "
                "requires_grad=False, or use LBFGS"
            )
        return True

    def _value(self, call: BackwardCall) -> SupportsFloat | None:
        return None if call.loss is None else self._number(call.loss)

    def _note(self, value: SupportsFloat | None, is_ours: bool) -> None:
        self.count += 1
        (self.losses if is_ours else self.others).append(value)

    def _gradient_versions(self) -> list[tuple[int, int] | None]:
        """Return the identity and version of each ``.grad``, which change whenever a pass adds to it."""
        return [
            None if (grad := param.grad) is None else (id(grad), version_of(grad)) for param in self._params
        ]

    def _has_gradient(self) -> SupportsFloat:
        """Return whether any ``.grad`` is not zero. It starts from the last, which is usually a small bias."""
        return any_later(param.grad.any() for param in reversed(self._params) if param.grad is not None)

    def _is_cleared(self) -> bool:
        if float(self._had_gradient):
            return not float(self._has_gradient())
        return all(param.grad is None for param in self._params)
