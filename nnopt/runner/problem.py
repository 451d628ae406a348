from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn
from torch.utils.data import DataLoader

from nnopt.core.options import integer
from nnopt.runner.errors import RunnerError, bad_values


class _Default(int):
    """A number that the user did not give."""


@dataclass
class Problem:
    """A model, its data and a loss.

    Attributes:
        loss: with ``train``, ``loss(model(*inputs), targets)``, a mean over the batch. Without it,
            ``loss(model, *points)``, as for a physics-informed network.
        train, validation, test: ``(inputs, ..., targets)`` as tensors, arrays, lists or pandas objects; or a
            Dataset or DataLoader of such tuples. Sweeps and early stopping go by ``validation``.
        points: tensors of any lengths, moved to the run's device and dtype and given whole to the loss.
        error: ``error(model)``, a number to report. It replaces the default for ``test``, which is the
            accuracy for a loss of classes and the relative L2 error for a regression.
        epochs, batch_size, schedule: the defaults for this problem. A DataLoader brings its batch size.
        steps_per_epoch: what an epoch is when there is no ``train``.
        chunk_size: the most samples in one forward pass of an evaluation or of a full-batch step.
        options: default options by optimizer, as ``{"adam": {"lr": 0.01}}``.
        optimizers: what ``compare`` runs by default. None means all that suit the problem.

    >>> from tempfile import TemporaryDirectory
    >>> import torch
    >>> from nnopt.runner import Problem, train
    >>> x = torch.linspace(-1, 1, 20)[:, None]
    >>> line = Problem(torch.nn.Linear(1, 1), torch.nn.MSELoss(), train=(x, 2 * x + 1))
    >>> with TemporaryDirectory() as folder:
    ...     result = train(line, "lm", out=folder)
    >>> round(line.model.weight.item(), 2), round(line.model.bias.item(), 2)
    (2.0, 1.0)
    """

    model: nn.Module
    loss: Callable[..., Tensor]
    train: Any = None
    test: Any = None
    points: Sequence[Tensor] = ()
    error: Callable[[nn.Module], Any] | None = None
    epochs: int = 25
    batch_size: int = _Default(32)
    schedule: str = "constant"
    steps_per_epoch: int = 20
    chunk_size: int = 2048
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    optimizers: Sequence[str] | None = None
    validation: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, nn.Module):
            raise RunnerError(f"the problem's model must be an nn.Module, got {type(self.model).__name__}")
        if not any(param.requires_grad for param in self.model.parameters()):
            raise RunnerError("the problem's model has no parameter that requires a gradient")
        if not callable(self.loss) or isinstance(self.loss, type):
            raise RunnerError(
                f"the problem's loss must be a function such as F.mse_loss or nn.MSELoss(), got {self.loss!r}"
            )
        own = {id(param) for param in self.model.parameters()}
        if isinstance(self.loss, nn.Module) and any(
            p.requires_grad and id(p) not in own for p in self.loss.parameters()
        ):
            raise RunnerError(
                "only the model's parameters are trained; move those of the loss into it, or freeze them"
            )
        if not (
            isinstance(self.options, Mapping) and all(isinstance(o, Mapping) for o in self.options.values())
        ):
            raise RunnerError(
                f'the problem\'s options must be like {{"adam": {{"lr": 0.01}}}}, got {self.options!r}'
            )
        if self.train is None and self.test is not None:
            raise RunnerError("the problem has test data but no train data; give both, or give error instead")
        if self.train is None and self.validation is not None:
            raise RunnerError("the problem has validation data but no train data; give both")
        if isinstance(self.train, DataLoader) and isinstance(self.batch_size, _Default):
            self.batch_size = self.train.batch_size or self.batch_size
        if self.train is not None and len(self.points):
            raise RunnerError("the problem has both train and points; give one of them")
        if isinstance(self.points, Tensor):
            self.points = (self.points,)
        with bad_values("the problem"):
            for name in ("epochs", "batch_size", "steps_per_epoch", "chunk_size"):
                setattr(self, name, integer(1)(name, getattr(self, name)))
