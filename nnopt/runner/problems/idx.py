"""The IDX files in which MNIST and Fashion-MNIST are distributed."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import torch
from torch import Tensor

from nnopt.runner.errors import RunnerError

_GZIP_MAGIC = b"\x1f\x8b"
# A file's first word is this plus its number of dimensions.
_UNSIGNED_BYTES = 0x800
_MOST_BYTES = 2**30


def find_idx(folder: Path, stem: str, dimensions: int) -> Path | None:
    """Return the file's path, or None.

    Some programs unzip ``train-images-idx3-ubyte.gz`` to ``train-images.idx3-ubyte``.
    """
    paths = [folder / f"{stem}{joint}idx{dimensions}-ubyte{end}" for joint in "-." for end in ("", ".gz")]
    return next(filter(Path.is_file, paths), None)


def read_idx(path: Path, dimensions: int) -> Tensor:
    try:
        with open(path, "rb") as file:
            is_zipped = file.read(2) == _GZIP_MAGIC  # a browser may unzip a file and keep its name
        with gzip.open(path) if is_zipped else open(path, "rb") as stream:
            kind, *shape = struct.unpack(f">{dimensions + 1}I", stream.read(4 * (dimensions + 1)))
            if kind != _UNSIGNED_BYTES + dimensions or not 0 < math.prod(shape) <= _MOST_BYTES:
                raise ValueError("its header is not that of an IDX file of up to 1 GiB")
            content = bytearray(stream.read(math.prod(shape)))
        if len(content) < math.prod(shape):
            raise ValueError("it ends too soon")
    except (OSError, EOFError, ValueError, struct.error, zlib.error) as error:
        raise RunnerError(f"cannot read {path}: {error}. Fetch it again") from error
    return torch.frombuffer(content, dtype=torch.uint8).view(shape)
