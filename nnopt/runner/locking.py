"""Keep two commands out of one folder.

The lock is the operating system's, on an open file. It ends with the process, however that ends, so the empty file
that stays in the folder means nothing by itself.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nnopt.runner.errors import RunnerError
from nnopt.runner.storage import writing

_FILE = ".lock"
# These tell that the lock is taken. Any other error comes from a file system without locks, where a run goes on.
_TAKEN = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)

_descriptors: set[int] = set()


def _close(descriptor: int) -> None:
    if descriptor in _descriptors:
        _descriptors.remove(descriptor)
        os.close(descriptor)


if sys.platform == "win32":
    import msvcrt

    def _set_lock(descriptor: int, is_on: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if is_on else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set_lock(descriptor: int, is_on: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if is_on else fcntl.LOCK_UN)

    def _close_all() -> None:
        for descriptor in list(_descriptors):
            _close(descriptor)

    # A forked worker would share the lock, and keep it if it outlived a killed run.
    os.register_at_fork(after_in_child=_close_all)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder of a command, or raise a `RunnerError` if another command holds it."""
    with writing(folder):
        descriptor = os.open(folder / _FILE, os.O_RDWR | os.O_CREAT, 0o666)
    _descriptors.add(descriptor)
    try:
        _acquire(descriptor, folder)
        yield
    finally:
        with suppress(OSError):  # Windows may take a while to free the lock of a file that is only closed
            if descriptor in _descriptors:
                _set_lock(descriptor, False)
        _close(descriptor)


def _acquire(descriptor: int, folder: Path) -> None:
    try:
        _set_lock(descriptor, True)
    except OSError as error:
        if error.errno in _TAKEN:
            raise RunnerError(
                f"cannot resume {folder}: a run is still going there. Wait for it or stop it, "
                "or leave out --resume to start a new run"
            ) from None
