"""The versions of everything that nnopt stores, and the one path from an older version to the current one.

To change what is stored, write a function in `nnopt.core.migrations` that turns the last version into the new one,
and append it to that format's migrations here. That raises the version.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nnopt.core.migrations import optimizer_state, runs

Content = dict[str, Any]
Migration = Callable[[Content], Content]
"""Takes plain data of one version, and returns that of the next. It leaves its argument as it was."""

_FIRST_VERSION = 1


class UnreadableFormat(ValueError):
    """The stored version is newer than this code, or is no version at all."""


@dataclass(frozen=True)
class Format:
    migrations: tuple[Migration, ...] = ()
    """The first migration takes version 1 to version 2, and so on."""

    @property
    def version(self) -> int:
        """The version that this code writes."""
        return _FIRST_VERSION + len(self.migrations)

    def migrate(self, content: Content, version: Any, source: str) -> Content:
        """The content in the current version. ``source`` names it in an error, as "this state" or a path."""
        if type(version) is not int or version < _FIRST_VERSION:
            raise UnreadableFormat(
                f"{source} has the format {version!r}, which no nnopt has written; restore it from a copy"
            )
        if version > self.version:
            raise UnreadableFormat(
                f"{source} has format {version}, and this nnopt reads up to format {self.version}; "
                "upgrade nnopt to load it"
            )
        for migration in self.migrations[version - _FIRST_VERSION :]:
            content = migration(content)
        return content


OPTIMIZER_STATE = Format(
    (
        optimizer_state.into_records,
        optimizer_state.with_initial_matrix,
        optimizer_state.with_preconditioners,
        optimizer_state.with_verdicts_and_balance,
    )
)
"""An optimizer's ``state_dict()``, and the same two entries of a pickled optimizer."""

SCHEDULER_STATE = Format()

CHECKPOINT = Format((runs.checkpoint_with_best_weights,))
"""``checkpoint.pt``. The optimizer's and the scheduler's state in it have their own versions."""

RESULT = Format((runs.result_with_validation,))
"""``result.json``."""

COMMAND = Format((runs.command_with_column_rules,))
"""``command.json``."""

ENCODING = Format((runs.encoding_with_missing_codes,))
"""``encoding.json``, which says how the columns of a table become a network's inputs."""
