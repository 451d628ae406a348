"""What closure methods know of other libraries. None of them is imported."""

import inspect
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch

from nnopt.core.autograd.graph import kind
from nnopt.core.refusal import Refusal
from nnopt.core.warning import warn_user

Function = TypeVar("Function", bound=Callable[..., Any])

ITERATION_COUNT = "n_iter"
"""The key under which torch's LBFGS counts. DeepXDE reads it, and ends its loop when a step adds exactly 1."""

_DOMAIN_ERRORS = (torch.linalg.LinAlgError, np.linalg.LinAlgError, FloatingPointError, OverflowError)
# GPyTorch raises errors of these names outside a loss's domain.
_DOMAIN_ERROR_NAMES = {"NotPSDError", "NanError"}
_DOMAIN_MESSAGES = (
    "to satisfy the constraint",  # torch.distributions, of an argument
    "to be within the support",  # and of a value
    "is not defined when",  # and of the ends of Uniform
    "should be between 0 and 1",  # binary_cross_entropy
    "var has negative entry",  # gaussian_nll_loss
    "std >= 0",  # normal
    "probability tensor contains",  # multinomial
    "math domain error",  # Python's math, up to 3.13
    "expected a nonnegative input",  # and from 3.14 on
    "expected a positive input",
    "expected a finite input",
    "expected a number in range",
    "expected a number between",
    "expected argument value",
    "expected a noninteger or positive integer",
    "must not contain infs or NaNs",  # SciPy
    "underflow in dt",  # torchdiffeq
    "non-finite values in state",
)
_ADJOINT_NODES = {"custom OdeintAdjointMethod", "custom _SdeintAdjointMethod"}


def is_domain_error(error: Exception) -> bool:
    """Return whether the error says that the weights have values at which the loss is not defined."""
    if isinstance(error, _DOMAIN_ERRORS):
        return True
    if any(cls.__name__ in _DOMAIN_ERROR_NAMES for cls in type(error).__mro__):
        return True
    is_plain = isinstance(error, ValueError | RuntimeError | AssertionError)
    return is_plain and any(words in str(error) for words in _DOMAIN_MESSAGES)


def showing_no_default(step: Function) -> Function:
    """Hide the defaults in the signature of ``step``.

    NeuroDiffEq passes a closure only if the signature demands one. The default is there for a clearer error.
    """
    signature = inspect.signature(step)
    parameters = [each.replace(default=each.empty) for each in signature.parameters.values()]
    step.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return step


class SeesGradScaler:
    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Claim support for scaling, so that a GradScaler reveals itself by setting ``found_inf`` before ``step``.

        Lightning takes the same flag to mean that it must not clip, so it gets the other answer.
        """
        return (
            not sys._getframe(1).f_globals.get("__name__", "").startswith(("lightning", "pytorch_lightning"))
        )


def refuse_unsuitable_callers(optimizer: Any, closure: Any, name: str) -> None:
    """Refuse a GradScaler, and accumulation by Lightning or Accelerate. Each would silently give wrong results."""
    _refuse_grad_scaler(optimizer, name)
    refuse_lightning_accumulation(closure, name)
    refuse_accelerate_accumulation(name)


def _refuse_grad_scaler(optimizer: Any, name: str) -> None:
    if hasattr(optimizer, "found_inf"):
        del optimizer.found_inf, optimizer.grad_scale
        raise Refusal(f"{name} does not work with GradScaler; use autocast in bfloat16, which needs none")


def lightning_trainer(closure: Callable[[], Any]) -> Any:
    """Return the trainer if the closure is Lightning's, which is a partial function of its module, or else None."""
    module = next(iter(getattr(closure, "args", ())), None)
    return getattr(module, "_trainer", None)


def refuse_lightning_accumulation(closure: Callable[[], Any], name: str) -> None:
    """Refuse Lightning's gradient accumulation, which hands over only the last batch's closure."""
    if getattr(lightning_trainer(closure), "accumulate_grad_batches", 1) != 1:
        raise Refusal(
            f"{name} evaluates its batch again at each trial point, so it would drop what Lightning "
            "accumulated; set accumulate_grad_batches=1 and use larger batches"
        )


def refuse_accelerate_accumulation(name: str) -> None:
    """Refuse Accelerate's gradient accumulation, which drops the closures of the batches on which it does not step."""
    if "accelerate.optimizer" not in sys.modules:
        return
    frame: Any = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__") != "accelerate.optimizer":
        frame = frame.f_back
    state = None if frame is None else getattr(frame.f_locals.get("self"), "gradient_state", None)
    if getattr(state, "num_steps", 1) != 1:
        raise Refusal(
            f"{name} would see only the last batch of each accumulation, since Accelerate drops the other closures; "
            "set gradient_accumulation_steps=1, and call backward() on several chunks inside one closure"
        )


def warn_of_adjoint(nodes: Iterable[Any]) -> bool:
    """Warn that a Jacobian through an adjoint solver is slow, if the graph has one. Returns whether it warned."""
    if not any(kind(node) in _ADJOINT_NODES for node in nodes):
        return False
    warn_user(
        "the adjoint method solves a differential equation for each residual of the Jacobian, which can take a "
        "hundred times as long; use odeint in place of odeint_adjoint, or use LBFGS",
    )
    return True
