"""Print users' text so that it stays text, on any terminal and in any spreadsheet."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A spreadsheet computes a cell that starts with one of these. Some also take their full-width forms.
_FORMULA = re.compile(r"\s*[-+=@＝＋－＠]|[\t\r]")
# A signed number stays a number there, and a sign alone stays text.
_HARMLESS = re.compile(r"[-+]((\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?)?")


@contextmanager
def escaping_output() -> Iterator[None]:
    r"""Let the standard streams print a character that their encoding lacks as its escape, such as \u0394."""
    streams = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    handlers = {stream: stream.errors for stream in streams}
    for stream in handlers:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, handler in handlers.items():
            stream.reconfigure(errors=handler)


def tell(message: str) -> None:
    """Print a remark on the standard error, where it stays out of a table that is redirected."""
    with escaping_output():
        print(f"nnopt: {message}", file=sys.stderr)


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would take for a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _HARMLESS.fullmatch(cell):
        return f"'{cell}"
    return cell


def print_csv(frame: Any) -> None:
    """Print a DataFrame as CSV. It goes out in UTF-8 if it is redirected and the stream's encoding cannot hold it."""
    frame = frame.copy()
    for name in frame.select_dtypes(exclude="number").columns:
        frame[name] = frame[name].map(_as_text)
    content, stream = frame.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"), sys.stdout
    if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
        try:
            content.encode(stream.encoding)
        except UnicodeEncodeError:
            tell(f"the table is written in UTF-8, since {stream.encoding} lacks some of its characters")
            stream.flush()
            stream.buffer.write(content.encode())
            return
    stream.write(content)
