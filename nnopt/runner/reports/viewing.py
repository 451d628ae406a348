"""How to open a folder of runs in TensorBoard."""

import re
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path

# The losses and the metric side by side. TensorBoard's smoothing would hide how far a quick method has got.
_MAIN_CURVES = "http://localhost:6006/?tagFilter=train|validation|test&smoothing=0"


def tensorboard_advice(folder: Path) -> str:
    words = [*_program(), "--logdir", str(folder)]
    command = _for_windows(words) if sys.platform == "win32" else shlex.join(words)
    return f"See the curves with:\n  {command}\nand open {_MAIN_CURVES}"


def _for_windows(words: Sequence[str]) -> str:
    """cmd.exe knows only double quotes, and a backslash needs none. No path can hold a double quote there."""
    return " ".join(word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"' for word in words)


def _program() -> list[str]:
    """Return the command of the TensorBoard in this Python's environment, which need not be on the user's PATH."""
    own = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    if own is None:
        return [sys.executable, "-m", "tensorboard.main"]
    return ["tensorboard" if own == shutil.which("tensorboard") else own]
