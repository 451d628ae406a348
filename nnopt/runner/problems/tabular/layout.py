"""Find the table in a file as people save it: its text encoding, its delimiter and its header."""

import codecs
import csv
import io
import re
import statistics
import unicodedata
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nnopt.runner.errors import RunnerError

MOST_BYTES = 2**30
_SAMPLE_BYTES, _SAMPLE_ROWS = 2**21, 500
# The delimiters are in the order of preference. The comma is last, since it may also be a decimal mark.
_DELIMITERS = "\t;|,"
# The header fills at least this share of the usual row's filled cells. A title or a note above it fills fewer.
_HEADER_SHARE = 0.6
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# These bytes start a zip or xlsx, an xls, a gzip and a Parquet file.
_OTHER_FORMATS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")


class FileLayout(NamedTuple):
    delimiter: str
    names: list[str]
    sample: list[list[str]]
    """The first rows under the header."""
    header_lines: int
    """The lines up to the end of the header."""


def plain(text: str) -> str:
    """Normalise what looks alike and differs in its bytes: odd spaces, and accents as characters of their own."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def casefolded(name: str) -> str:
    """Return a column's name in the form in which it is compared with one that the user typed."""
    return re.sub(r"[\s_-]+", " ", plain(name).casefold())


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


def find_layout(content: bytes, expected: Collection[str], path: Path) -> FileLayout:
    """Find the delimiter and the header.

    ``expected`` are names that the header should have. They settle what the shape of the rows leaves open.
    """
    head = content[:_SAMPLE_BYTES].decode(errors="ignore")
    wanted = set(map(casefolded, expected))
    layouts = [layout for delimiter in _DELIMITERS if (layout := _with_delimiter(head, delimiter, wanted))]
    if not layouts:
        raise RunnerError(f"{path} has no rows of data; it needs a header, and a row for each sample")
    return max(layouts, key=lambda layout: _plausibility(layout, wanted))


def _with_delimiter(head: str, delimiter: str, wanted: set[str]) -> FileLayout | None:
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [
            ([plain(cell) for cell in row], reader.line_num) for row in islice(_filled(reader), _SAMPLE_ROWS)
        ]
    except csv.Error:  # a cell of absurd length
        return None
    if len(rows) < 2:
        return None
    counts = [sum(map(bool, cells)) for cells, _ in rows]
    usual = statistics.median_high(counts)
    candidates = [
        i for i, count in enumerate(counts[:-1]) if count >= max(_HEADER_SHARE * usual, min(usual, 2))
    ]
    named = [i for i in candidates if wanted.intersection(map(casefolded, rows[i][0]))]
    header = max(named, key=counts.__getitem__) if named else min(candidates, default=0)
    names, lines = rows[header]
    sample = [cells for cells, _ in rows[header + 1 :]]
    # R gives its row names no heading. With commas, such a surplus may also come from a decimal comma.
    if delimiter != "," and len(names) > 1 and all(len(row) == len(names) + 1 for row in sample):
        names = ["", *names] if any(row[-1] for row in sample) else [*names, ""]
    return FileLayout(delimiter, names, sample, lines)


def _filled(rows: Iterable[list[str]]) -> Iterable[list[str]]:
    return filter(lambda row: any(map(str.strip, row)), rows)


def _plausibility(layout: FileLayout, wanted: set[str]) -> tuple[bool, bool, float]:
    has_name = bool(wanted.intersection(map(casefolded, layout.names)))
    even_share = statistics.fmean(len(row) == len(layout.names) for row in layout.sample)
    return has_name, len(layout.names) > 1, round(even_share, 1)
