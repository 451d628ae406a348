"""Run folders, and files that are written whole or not at all."""

import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from nnopt.core import formats
from nnopt.runner.errors import RunnerError

CHECKPOINT = "checkpoint.pt"
WEIGHTS, BEST_WEIGHTS = "weights.pt", "best-weights.pt"
TRACEBACK = "traceback.txt"


def slug(text: str) -> str:
    """Turn any text into one harmless part of a path."""
    return re.sub(r"[^\w.+=]+", "-", text).strip("-.")[:100] or "problem"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunnerError(
            f"cannot write {path}: {error.strerror or error}. Make room or allow writing there and use "
            "--resume, or choose another --out. Any earlier checkpoint is intact"
        ) from error


def earlier_folders(out: Path, problem: str) -> dict[int, Path]:
    """Return the folders ``out/problem-001`` and so on, by number, newest first."""
    pattern = re.compile(re.escape(slug(problem)) + r"-(\d{3,})")
    matches = [(pattern.fullmatch(path.name), path) for path in (out.iterdir() if out.is_dir() else ())]
    return dict(sorted(((int(match[1]), path) for match, path in matches if match), reverse=True))


def new_folder(out: Path, problem: str) -> Path:
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        number = max(earlier_folders(out, problem), default=0)
        while True:  # another process may take a number first
            number += 1
            folder = out / f"{slug(problem)}-{number:03d}"
            with suppress(FileExistsError):
                folder.mkdir()
                return folder


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            path.parent.mkdir(exist_ok=True)
            with open(partial, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def save(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(path, buffer.getbuffer())


def save_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    save(folder / CHECKPOINT, {"format": formats.CHECKPOINT.version, **content})


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = content.pop("format")
    except Exception as error:  # damage can surface as nearly any exception
        raise RunnerError(
            f"the checkpoint {path} is damaged or is not nnopt's, and was left as it is. "
            "Restore it from a copy, or leave out --resume to start a new run"
        ) from error
    return migrated(formats.CHECKPOINT, content, version, f"the checkpoint {path}")


def migrated(stored: formats.Format, content: formats.Content, version: Any, source: str) -> formats.Content:
    """Return a file's content in the current version of its format."""
    try:
        return stored.migrate(content, version, source)
    except formats.UnreadableFormat as error:
        raise RunnerError(str(error)) from error
