"""Call a closure, in whichever of its forms it is written, and find this rank's loss."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.autograd.graph import hooks_registered, plain_tensors, reaches
from nnopt.core.closure.backward import BackwardCall, intercept_backward
from nnopt.core.closure.global_state import Scope, on_exit
from nnopt.core.closure.held_gradients import HeldGradients, refuse_filled_gradients
from nnopt.core.closure.inspection import ClosureCache, Inspection
from nnopt.core.closure.layer_norm import LayerNormPatch
from nnopt.core.closure.passes import Passes
from nnopt.core.closure.precision import Precision
from nnopt.core.flat import FlatView
from nnopt.core.host import Lazy, later
from nnopt.core.refusal import Refusal

Consume = Callable[[Any], None]
"""A function that takes a loss with its graph, in place of the backward pass."""

_HELD_BACK = (
    "nnopt: this method holds backward() back, so .grad stays None on tensors that it does not optimise; "
    "get such a gradient with torch.autograd.grad"
)


class Caller:
    """Calls the closure during one step, and finds its loss.

    Attributes:
        eps: the relative precision of the loss.
        first_return: what the closure returned first.
        has_new_hooks: whether it registers hooks as it runs.
    """

    def __init__(
        self, closure: Callable[[], Any], flat: FlatView, cache: ClosureCache, all_params: Sequence[Tensor]
    ) -> None:
        self._closure, self._params, self.cache = closure, flat.params, cache
        self.eps, self.precision = flat.eps, Precision(flat.device)
        self.first_return: Any = None
        self.has_new_hooks = False
        self._calls = 0
        self._expects_chunks = True
        self.layer_norms = LayerNormPatch(flat.params)
        self._hooks_before = 0
        self._held_gradients = HeldGradients(flat.params, cache)
        cache.look_up(closure)
        self._inspection = (
            Inspection(flat.params, all_params, cache.warns_of_strays) if cache.is_new else None
        )

    def loss(self, consume: Consume | None) -> SupportsFloat:
        """Call the closure. On a GPU, its loss has not been read yet."""
        self._calls += 1
        passes = Passes(self._params, self._number)
        with Scope():
            on_exit(self._held_gradients.remove)
            on_exit(self.layer_norms.forget_graph)
            returned = self._run(passes, consume)
        if self._calls == 1:
            self.first_return = returned.detach() if isinstance(returned, Tensor) else returned
        self._expects_chunks = passes.count != 1 or bool(passes.others)
        self.layer_norms.is_deciding = False
        loss = self._loss_of(passes, returned, consume)
        if self._inspection is not None and not (self._calls == 1 and self._inspection.has_old_nodes):
            self._inspection = None
            self.cache.pass_inspection()
        return loss

    def _loss_of(self, passes: Passes, returned: Any, consume: Consume | None) -> SupportsFloat:
        """Return the sum of the losses that got ``backward()``, or else the closure's return value."""
        if passes.losses:
            return self._sum(passes.losses, returned)
        if any(param.grad is not None for param in self._params):  # the closure has filled them by hand
            if consume is not None:
                refuse_filled_gradients()
            return self._number(returned)
        if passes.others and not self._has_fresh_graph(
            returned
        ):  # the loss does not depend on the parameters
            return self._sum(passes.others, returned)
        return self._take_returned(returned, consume)

    def _sum(self, values: list[SupportsFloat | None], returned: Any) -> SupportsFloat:
        known = [value for value in values if value is not None]
        if len(known) < len(values):
            return self._number(returned)
        return known[0] if len(known) == 1 else Lazy(lambda: sum(map(float, known), 0.0))

    def _run(self, passes: Passes, consume: Consume | None) -> Any:
        self._hooks_before = hooks_registered()
        try:
            with Scope():
                self.precision.use_users()
                intercept_backward(partial(self._on_backward, passes, consume))
                returned = self._closure()
            self.has_new_hooks |= hooks_registered() != self._hooks_before
            if consume is not None:
                with plain_tensors():
                    self._held_gradients.check()
            return returned
        except (AttributeError, TypeError) as error:
            if consume is not None and passes.count and "None" in str(error) and hasattr(error, "add_note"):
                error.add_note(_HELD_BACK)
            raise

    def _on_backward(self, passes: Passes, consume: Consume | None, call: BackwardCall) -> None:
        self.layer_norms.forget_graph()
        if call.loss is not None:
            self._inspect(call.loss)
        if consume is None:
            passes.run(call, self._expects_chunks)
            return

        def hold(loss: Tensor) -> None:
            self.has_new_hooks |= hooks_registered() != self._hooks_before
            with Scope(), plain_tensors():
                self.precision.use_full()
                self._held_gradients.check()
                consume(loss)
                self._held_gradients.add(loss)
            self._hooks_before = hooks_registered()  # the method's own do not count

        passes.hold(call, hold, self._expects_chunks)

    def _inspect(self, tensor: Tensor) -> None:
        if self._inspection is None:
            return
        if self._calls == 1:
            self._inspection.check_first_call(tensor)
        else:
            self._inspection.check_second_call(tensor)

    def _has_fresh_graph(self, returned: Any) -> bool:
        """Whether the return value is the loss, after backward passes that were all for something else."""
        if not isinstance(returned, Tensor):
            return isinstance(returned, tuple | list)
        return returned.requires_grad and reaches(returned, set(map(id, self._params)))

    def _take_returned(self, returned: Any, consume: Consume | None) -> SupportsFloat:
        """Differentiate the return value of a closure that called no ``backward()``, and return it as a number."""
        loss = self._number(returned)
        if isinstance(returned, Tensor) and returned.requires_grad:
            self._inspect(returned)
            self._differentiate(returned, consume)
        elif math.isfinite(loss):
            raise Refusal(
                "the closure neither called backward() nor returned a loss that has a graph; return the "
                "loss itself, not .item() or .detach(), and do not compute it under no_grad"
            )
        return loss

    def _differentiate(self, loss: Tensor, consume: Consume | None) -> None:
        if consume is None:
            with Scope():
                self.precision.use_users()
                loss.backward()
        else:
            with plain_tensors():
                consume(loss)

    def _number(self, loss: Any) -> SupportsFloat:
        if isinstance(loss, Tensor) and loss.numel() == 1 and not loss.is_complex():
            if loss.is_floating_point():
                self.eps = max(self.eps, torch.finfo(loss.dtype).eps)
            return later(loss)
        if isinstance(loss, Real):
            return float(loss)
        got = type(loss).__name__
        if isinstance(loss, Tensor):
            got = f"a {loss.dtype} tensor of shape {tuple(loss.shape)}"
        raise Refusal(
            f"the closure must return the loss, one real number, and returned {got}; "
            "only GaussNewton and LevenbergMarquardt take residuals"
        )
