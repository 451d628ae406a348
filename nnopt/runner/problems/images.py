"""Image classification on torchvision's data sets."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nnopt.runner.errors import RunnerError, choose, import_extra
from nnopt.runner.problem import Problem
from nnopt.runner.settings import Settings

DATA_SETS = {"fashion-mnist": "FashionMNIST", "mnist": "MNIST", "cifar10": "CIFAR10"}
MODELS = ("linear", "mlp", "cnn")


def _load(title: str, train: bool, settings: Settings) -> tuple[Tensor, Tensor]:
    """Images as (samples, channels, height, width), in [0, 1]."""
    data_set = getattr(import_extra("torchvision.datasets", title), title)
    root = Path(settings.data_dir).expanduser()
    try:
        data = data_set(str(root), train=train, download=settings.download)
    except Exception as error:  # torchvision has no one error for missing or broken files
        place = root / "cifar-10-batches-py" if title == "CIFAR10" else root / title / "raw"
        fetch = "the download failed; " if settings.download else "add --download, or "
        raise RunnerError(
            f"{title} was not found or cannot be read: {fetch}put its unzipped files into {place}, "
            "or choose another --data-dir"
        ) from error
    images = torch.as_tensor(data.data)
    images = images[:, None] if images.dim() == 3 else images.permute(0, 3, 1, 2)
    return images.contiguous().float().div_(255), torch.as_tensor(data.targets)


def _model(kind: str, channels: int, side: int) -> nn.Module:
    pixels = channels * side * side
    if kind == "linear":
        return nn.Sequential(nn.Flatten(), nn.Linear(pixels, 10))
    if kind == "mlp":
        return nn.Sequential(nn.Flatten(), nn.Linear(pixels, 128), nn.ReLU(), nn.Linear(128, 10))
    return nn.Sequential(
        *(nn.Conv2d(channels, 16, 3, padding=1), nn.MaxPool2d(2), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Dropout(0.25), nn.Linear(32 * (side // 4) ** 2, 64), nn.ReLU(), nn.Linear(64, 10)),
    )


def classify(title: str, settings: Settings) -> Problem:
    kind = choose("model", settings.model or "mlp", MODELS)
    (x, y), (test_x, test_y) = _load(title, True, settings), _load(title, False, settings)
    mean, model = x.mean(0), _model(kind, x.shape[1], x.shape[2])
    if kind == "cnn":
        model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]  # pooling is far quicker so
    return Problem(
        model=model,
        loss=F.cross_entropy,
        train=(x.sub_(mean), y),
        test=(test_x.sub_(mean), test_y),
        epochs=5,
        batch_size=128,
        schedule="cosine",
        chunk_size=500,
        options={
            "incremental": {"lr": 0.2},
            "momentum": {"lr": 0.03},
            "adam": {"lr": 3e-3},
            "lm": {"batch_size": 128},
            "gauss-newton": {"batch_size": 128, "damping": 0.3},
        },
    )
