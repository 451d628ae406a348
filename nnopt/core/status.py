from enum import Enum


class Status(str, Enum):
    """How the last step of a closure method ended. It never latches: the next step starts afresh.

    Example:
        >>> import nnopt, torch
        >>> optimizer = nnopt.LBFGS([x := torch.zeros(1, requires_grad=True)])
        >>> loss = optimizer.step(lambda: x.log().sum())
        >>> optimizer.status is nnopt.Status.NON_FINITE, optimizer.status == "non_finite"
        (True, True)
    """

    RUNNING = "running"
    """More steps can make progress."""
    CONVERGED = "converged"
    """A tolerance that you gave is met, or this is a minimum at which the gradient is exactly zero."""
    STALLED = "stalled"
    """This is a minimum, as far as the dtype's precision can tell. It is how a solved problem usually ends."""
    SEARCH_FAILED = "search_failed"
    """No acceptable step was found, although the gradient promised a decrease well above rounding."""
    NON_FINITE = "non_finite"
    """The loss or its derivatives are NaN or infinite at the current point. Nothing was changed."""

    SATURATED = "saturated"
    """The loss has no hold on some parameters here: it is on a plateau, they have run off, or there are no data."""
    SADDLE = "saddle"
    """Newton's method without a line search has come to rest at a saddle or a maximum."""

    def __str__(self) -> str:
        return self.value


STATUSES = list(Status)


def code_of(status: Status) -> int:
    """A tensor holds a status as its place in `STATUSES`."""
    return STATUSES.index(status)
