"""Opening a text file as people save it."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from mempi_torch.runtime.errors import MempiError, require

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")
UNDECODED = re.compile("[\udc80-\udcff]")


def quoted(text: str) -> str:
    """Text from a file, made safe for a one-line message."""
    text = UNDECODED.sub("?", text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """The file as a stream. A failure to open it, read it or hold it in memory becomes a MempiError."""
    try:
        require(path.exists(), f"{path}: no such file; check env.path")
        require(path.is_file(), f"{path}: this is a folder or a device; env.path must name a file")
        with path.open("rb") as stream:
            yield stream
    except OSError as error:
        raise MempiError(f"{path}: cannot read: {error.strerror or error}") from error
    except MemoryError as error:
        raise MempiError(
            f"{path}: ran out of memory while reading; free some, or use a smaller file"
        ) from error


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """The file as text, with every kind of line end read as a line feed.

    The encoding is the one that the file marks, else `encoding`, else UTF-8. Bytes that it does not
    define match `UNDECODED`, so that a reader can pass over them where they cannot matter.
    """
    with open_bytes(path) as stream:
        head = stream.read(4096)
        stream.seek(0)
        require(
            not head.startswith(_ARCHIVES),
            f"{path}: this is a workbook or a compressed file; unpack it, or save it as plain text",
        )
        chosen = _marked_encoding(head) or str(encoding or _unmarked_encoding(head))
        try:
            text = io.TextIOWrapper(stream, chosen, errors="surrogateescape")
        except LookupError as error:
            raise MempiError(
                f"env.encoding={chosen} is not a known text encoding; try cp1252, latin-1 or utf-16"
            ) from error
        try:
            with text:
                yield text
        except UnicodeError as error:
            raise MempiError(
                f"{path}: this is not valid {chosen} text, or it is cut short; save it again as UTF-8"
            ) from error


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)


def _unmarked_encoding(head: bytes) -> str:
    """In UTF-16, digits and Latin letters leave every other byte zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
