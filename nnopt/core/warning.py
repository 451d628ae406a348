import sys
import warnings
from typing import Any

_LIBRARIES = ("nnopt.", "torch.", "contextlib")


def warn_user(message: str) -> None:
    """Issue a warning that points at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
