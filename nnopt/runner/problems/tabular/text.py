"""The text of a file, and the forms in which its cells and names are compared and shown."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from nnopt.runner.errors import RunnerError

MOST_BYTES = 2**30
# A list in a message shows this many items, and this many characters of each.
_ITEMS_SHOWN, _CHARACTERS_SHOWN = 12, 100
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# These bytes start a zip or xlsx, an xls, a gzip and a Parquet file.
_OTHER_FORMATS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")


def plain(text: str) -> str:
    """Normalise what looks alike and differs in its bytes: odd spaces, and accents as characters of their own."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def casefolded(name: str) -> str:
    """Return a column's name in the form in which it is compared with one that the user typed."""
    return re.sub(r"[\s_-]+", " ", uncommented(plain(name)).casefold())


def uncommented(name: str) -> str:
    """Return a name without the # that NumPy puts before a header. In "# of rooms" it is a word, and stays."""
    return re.sub(r"^#+\s*(?!of\b)(?=[^\s#])", "", name)


def listed(items: Sequence[str]) -> str:
    """Join the items for a message, which stays short however many and long they are."""
    shown = [
        item[:_CHARACTERS_SHOWN] + "..." * (len(item) > _CHARACTERS_SHOWN) for item in items[:_ITEMS_SHOWN]
    ]
    more = f" and {len(items) - _ITEMS_SHOWN:,} more" if len(items) > _ITEMS_SHOWN else ""
    return ", ".join(shown) + more


def utf8_content(path: Path) -> bytes:
    """Return the file's text in UTF-8, with the line ends of Unix."""
    try:
        if (size := path.stat().st_size) > MOST_BYTES:
            raise RunnerError(
                f"{path} has {size / 2**30:.1f} GiB, and the limit for a table is 1 GiB; take a sample of its rows"
            )
        content = path.read_bytes()
    except OSError as error:
        raise RunnerError(f"cannot read {path}: {error.strerror}; give its path from {Path.cwd()}") from error
    if not content.startswith(_OTHER_FORMATS):
        for encoding in _encodings(content):
            try:
                text = content.decode(encoding).rstrip("\x1a\0")
            except UnicodeDecodeError:
                continue
            if "\0" not in text:
                return text.encode().replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raise RunnerError(
        f"{path} is not text, or has NUL bytes; if it is a workbook or an archive, save or unpack it as CSV"
    )


def _encodings(content: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return [encoding]
    head = content[:1000]
    if head.count(0) > len(head) / 4:  # UTF-16 without its mark: every other byte of a digit is zero
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]
