"""Numbers and user text as C tokens."""

import re
import unicodedata
from collections.abc import Sequence
from textwrap import fill

import numpy as np

_AS_WRITTEN = set(range(ord(" "), ord("~") + 1)) - set(b'"\\?*')


def string_literal(text: str) -> str:
    """`text` in UTF-8. Without a bare ? or *, it can form no trigraph, and is also safe in a comment."""
    encoded = text.encode(errors="backslashreplace")
    return '"' + "".join(chr(byte) if byte in _AS_WRITTEN else f"\\{byte:03o}" for byte in encoded) + '"'


def float_literal(number: float) -> str:
    """The shortest decimal that a compiler reads back as the same float32."""
    return f"{np.float32(number)!s}f"


def float_list(numbers: Sequence[float]) -> str:
    text = ", ".join(map(float_literal, numbers))
    return fill(text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)


def integer_rows(rows: np.ndarray | list[list[int]]) -> list[str]:
    """Each row of non-negative integers as indented lines. One table look-up spells them all."""
    largest = int(np.max(rows))
    width = len(str(largest)) + 1
    spelling = np.array([f"{number},".rjust(width) for number in range(largest + 1)], dtype=f"S{width}")
    line = 96 // width * width
    texts = (spelling.take(row).tobytes().decode() for row in rows)
    return ["\n".join(["    " + text[k : k + line] for k in range(0, len(text), line)]) for text in texts]


def unsigned_type(largest: int) -> str:
    return f"{np.min_scalar_type(largest).name}_t"


def flash_kind(largest: int) -> str:
    """The suffix of the avr-libc `pgm_read_` macro that loads an `unsigned_type(largest)`."""
    return {1: "byte", 2: "word", 4: "dword"}[np.min_scalar_type(largest).itemsize]


class MacroNames:
    """Upper-case identifiers from any text. One that is already taken gets _2, _3 and so on."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._copies: dict[str, int] = {}

    def claim(self, prefix: str, text: str) -> str:
        unaccented = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
        words = re.findall(r"[A-Za-z0-9]+", unaccented) or ["X"]
        name = stem = "_".join([prefix, *words]).upper()
        while name in self._taken:
            self._copies[stem] = self._copies.get(stem, 1) + 1
            name = f"{stem}_{self._copies[stem]}"
        self._taken.add(name)
        return name
