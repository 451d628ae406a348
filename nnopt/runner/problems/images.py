"""Image classification on MNIST, Fashion-MNIST and CIFAR-10."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nnopt.runner.errors import RunnerError, choose, import_extra
from nnopt.runner.problem import Problem
from nnopt.runner.problems.idx import find_idx, read_idx
from nnopt.runner.settings import Settings

DATA_SETS = {"fashion-mnist": "FashionMNIST", "mnist": "MNIST", "cifar10": "CIFAR10"}
MODELS = ("linear", "mlp", "cnn")


def load_images(
    title: str, train: bool, data_dir: str | Path, download: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the images as (samples, channels, height, width) in [0, 1], and their labels."""
    root = Path(data_dir).expanduser()
    found = None if title == "CIFAR10" else _from_idx_files(title, train, root)
    images, labels = found or _from_torchvision(title, train, root, download)
    images = images[:, None] if images.dim() == 3 else images.permute(0, 3, 1, 2)
    return images.contiguous().float().div_(255), labels.long()


def _from_idx_files(title: str, train: bool, root: Path) -> tuple[Tensor, Tensor] | None:
    """Read the images and labels from IDX files, or return None if there are none.

    The two data sets give their files the same names, so torchvision's folder for this one comes first.
    """
    split = "train" if train else "t10k"
    for folder in (root / title / "raw", root):
        images, labels = find_idx(folder, f"{split}-images", 3), find_idx(folder, f"{split}-labels", 1)
        if images is None or labels is None:
            continue
        pair = read_idx(images, 3), read_idx(labels, 1)
        if len(pair[0]) != len(pair[1]):
            raise RunnerError(f"{images} and {labels} differ in length; fetch both again")
        return pair
    return None


def _from_torchvision(title: str, train: bool, root: Path, download: bool) -> tuple[Tensor, Tensor]:
    data_set = getattr(import_extra("torchvision.datasets", title), title)
    try:
        data = data_set(str(root), train=train, download=download)
    except Exception as error:  # torchvision has no one error for missing or broken files
        place = f"its four files, zipped or not, into {root} or {root / title / 'raw'}"
        if title == "CIFAR10":
            place = f"its unzipped files into {root / 'cifar-10-batches-py'}"
        fetch = "the download failed; " if download else "add --download, or "
        raise RunnerError(
            f"{title} was not found or cannot be read: {fetch}put {place}, or choose another --data-dir"
        ) from error
    return torch.as_tensor(data.data), torch.as_tensor(data.targets)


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
    (x, y), (test_x, test_y) = (
        load_images(title, train, settings.data_dir, settings.download) for train in (True, False)
    )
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
