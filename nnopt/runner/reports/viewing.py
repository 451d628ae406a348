"""How to open a folder of runs in TensorBoard."""

import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

# The losses and the metric side by side. TensorBoard's smoothing would hide how far a quick method has got.
_MAIN_CURVES = "http://localhost:6006/?tagFilter=train|validation|test&smoothing=0"


def tensorboard_advice(folder: Path) -> str:
    command = shlex.join([*_program(), "--logdir", str(folder)])
    return f"See the curves with:\n  {command}\nand open {_MAIN_CURVES}"


def _program() -> list[str]:
    """Return the command of the TensorBoard in this Python's environment, which need not be on the user's PATH."""
    own = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    if own is None:
        return [sys.executable, "-m", "tensorboard.main"]
    return ["tensorboard" if own == shutil.which("tensorboard") else own]
