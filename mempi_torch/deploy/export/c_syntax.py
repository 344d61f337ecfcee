"""Numbers and user text as C tokens."""

import re
import unicodedata
from collections.abc import Sequence
from textwrap import fill, indent

import numpy as np

_AS_WRITTEN = set(range(ord(" "), ord("~") + 1)) - set(b'"\\?*')


def string_literal(text: str) -> str:
    """`text` in UTF-8. Without a bare ? or *, it can form no trigraph, and is also safe in a comment."""
    encoded = text.encode(errors="backslashreplace")
    return '"' + "".join(chr(byte) if byte in _AS_WRITTEN else f"\\{byte:03o}" for byte in encoded) + '"'


def float_literal(number: float) -> str:
    """The shortest decimal that a compiler reads back as the same float32."""
    return f"{np.float32(number)!s}f"


def _unsigned_rows(rows: np.ndarray) -> list[str]:
    """Each row of non-negative integers as indented lines. One table look-up spells them all."""
    largest = int(np.max(rows))
    width = len(str(largest)) + 1
    spelling = np.array([f"{number},".rjust(width) for number in range(largest + 1)], dtype=f"S{width}")
    line = 96 // width * width
    texts = (spelling.take(row).tobytes().decode() for row in rows)
    return ["\n".join(["    " + text[k : k + line] for k in range(0, len(text), line)]) for text in texts]


def array_definition(prefix: str, comment: str, name: str, values: np.ndarray) -> str:
    """A constant table in flash. values: one or two dimensions, with the element type that C gives it."""
    rows = np.atleast_2d(values)
    if values.dtype.kind == "u":
        lines = _unsigned_rows(rows)
    else:
        spell = float_literal if values.dtype.kind == "f" else str
        texts = (", ".join(map(spell, row)) for row in rows.tolist())
        lines = [indent(fill(text, 96, break_on_hyphens=False), "    ") for text in texts]
    if values.ndim == 2:
        lines = [f"  {{\n{row}\n  }}" if "\n" in row else f"  {{ {row.strip()} }}" for row in lines]
    element = "float" if values.dtype.kind == "f" else f"{values.dtype.name}_t"
    shape, body = "".join(f"[{size}]" for size in values.shape), ",\n".join(lines)
    declaration = f"static const {element} {prefix}_{name}{shape} {prefix.upper()}_IN_FLASH"
    return f"/* {comment} */\n{declaration} = {{\n{body}\n}};"


def unsigned(numbers: Sequence[int] | np.ndarray) -> np.ndarray:
    """In the smallest type that holds them all."""
    return np.array(numbers, np.min_scalar_type(np.max(numbers)))


def unsigned_type(largest: int) -> str:
    return f"{np.min_scalar_type(largest).name}_t"


def flash_kind(dtype: np.dtype) -> str:
    """The suffix of the avr-libc `pgm_read_` macro that loads such a number."""
    return "float" if dtype.kind == "f" else {1: "byte", 2: "word", 4: "dword"}[dtype.itemsize]


class MacroNames:
    """Upper-case identifiers from any text. One that is already taken gets _2, _3 and so on."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._copies: dict[str, int] = {}

    def claim_each(self, prefix: str, texts: Sequence[str]) -> list[tuple[int, str]]:
        """(index, identifier) for each text, from its ASCII letters and digits.

        A text with other letters then gets a second identifier that spells them, as THETA for θ.
        """
        claimed = [(k, self.claim(prefix, text)) for k, text in enumerate(texts)]
        spelled = ("".join(map(_spelled, _unaccented(text))) for text in texts)
        others = [(k, text) for k, text in enumerate(spelled) if text != _unaccented(texts[k])]
        return claimed + [(k, self.claim(prefix, text)) for k, text in others]

    def claim(self, prefix: str, text: str) -> str:
        words = re.findall(r"[A-Za-z0-9]+", _unaccented(text)) or ["X"]
        name = stem = "_".join([prefix, *words]).upper()
        while name in self._taken:
            self._copies[stem] = self._copies.get(stem, 1) + 1
            name = f"{stem}_{self._copies[stem]}"
        self._taken.add(name)
        return name


def _unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def _spelled(character: str) -> str:
    """A letter outside ASCII as the end of its Unicode name, which no later version of Unicode changes."""
    if character.isascii() or not character.isalnum():
        return character
    name = unicodedata.name(character, f"{ord(character):X}")
    return f" {re.sub(r'.*(LETTER |SYLLABLE |IDEOGRAPH-)', '', name)} "
