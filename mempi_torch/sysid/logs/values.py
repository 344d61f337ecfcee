"""What the text in a log's columns means: labels, flags, and numbers as spreadsheets write them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import quoted
from mempi_torch.sysid.logs.table import Column

_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|na|n/a|null|#n/a|#[a-z/0]+[!?]|#+|[-?]", re.IGNORECASE)
_ONLY_NUMERALS = re.compile(r"[-+.0-9eE]*")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_FLAGS = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(("false", "f", "no", "n", ""), "0")
# The words spare users from quoting a comma for both the shell and Hydra.
_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}
_SPACERS = " '\u2019\u00a0\u202f"
# The typographic minus, and the full-width digits and signs of East Asian keyboards.
_TO_ASCII = {0x2212: "-"} | {ord(character) + 0xFEE0: character for character in "0123456789+-.,"}
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?", re.ASCII)
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{other}{_SPACERS}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?", re.ASCII
    )
    for mark, other in _OTHER_MARK.items()
}


def plain_number(text: str, mark: str) -> str | None:
    """`text` as Python spells it, or None if it is not a number with this decimal mark."""
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if _OTHER_MARK[mark] not in text and _PLAIN.fullmatch(plain := text.replace(mark, ".")):
        return plain
    if grouped := _GROUPED[mark].fullmatch(text):
        return text.replace(grouped[1], "").replace(mark, ".")
    return None


def _evident_mark(column: Column) -> str | None:
    """The decimal mark of the first value that is a number with only one of them, such as 0,5."""
    for text in column.texts:
        if "." in text or "," in text:
            marks = [mark for mark in _OTHER_MARK if plain_number(text, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def _column_mark(column: Column, delimiter: str) -> str:
    """The decimal mark of a column, where neither the user nor the rewards settle it."""
    if (mark := _evident_mark(column)) is not None:
        # Between commas, a quoted "1,2" is far more often a pair of coordinates than a number.
        return "." if delimiter == "," else mark
    for code, text in enumerate(column.texts):
        if "," in text or ("." in text and delimiter != ","):
            point, comma = plain_number(text, "."), plain_number(text, ",")
            if point is not None and comma is not None:
                raise MempiError(
                    f"{column.about(code)} is ambiguous: it can mean {point} or {comma}; "
                    "set env.decimal=point or env.decimal=comma"
                )
    return "."


def with_decimal_marks(
    columns: Mapping[str, Column], measured: Sequence[str], delimiter: str, decimal: str | None
) -> dict[str, Column]:
    """The user's choice of mark holds for all columns, as does one that rewards or readings show."""
    require(
        decimal is None or (isinstance(decimal, str) and decimal in _DECIMAL_MARKS),
        f"env.decimal must be point or comma, not {decimal!r}",
    )
    shown = (_evident_mark(columns[name]) for name in ("reward", *measured, "time") if name in columns)
    mark = _DECIMAL_MARKS[decimal] if decimal else next(filter(None, shown), None)
    return {name: replace(one, mark=mark or _column_mark(one, delimiter)) for name, one in columns.items()}


@dataclass(frozen=True)
class Categories:
    """A column's different values in increasing order, as exact numbers or as labels.

    indices: [N] int64, the value of each row.
    """

    indices: np.ndarray
    values: Sequence[Decimal] | Sequence[str]

    def labels(self) -> list[str]:
        return [value if isinstance(value, str) else _shortest(value) for value in self.values]

    def are_numbers(self) -> bool:
        return isinstance(self.values[0], Decimal)

    def physical_values(self) -> list[float] | None:
        """The numbers, if a float32 controller can tell them apart and holds the whole ones exactly."""
        if not self.are_numbers():
            return None
        numbers = np.array([float(value) + 0.0 for value in self.values])
        with np.errstate(over="ignore"):
            single = numbers.astype(np.float32).tolist()
        exact = all(
            abs(held) < 2**24 or Decimal(held) == value
            for held, value in zip(single, self.values, strict=True)
        )
        return numbers.tolist() if exact and len(set(single)) == len(single) else None


def _shortest(number: Decimal) -> str:
    text = f"{number:f}" if number else "0"
    return text.rstrip("0").removesuffix(".") if "." in text else text


def categories(column: Column, notes: list[str]) -> Categories:
    """Numbers if every value is one, so that 1 and 1.0 are the same; otherwise labels."""
    column.require_filled()
    numbers = [plain_number(text, column.mark) for text in column.texts]
    keys: list = column.texts
    if None in numbers:
        _check_labels(column, [code for code, number in enumerate(numbers) if number is None], notes)
    else:
        keys = [Decimal(number) for number in numbers if number is not None]
    values = sorted(set(keys))
    ranks = {value: rank for rank, value in enumerate(values)}
    return Categories(np.array([ranks[key] for key in keys], np.int64)[column.codes], values)


def _check_labels(column: Column, words: list[int], notes: list[str]) -> None:
    """Refuse gaps among numbers, and note what may be a slip. words: the texts that are not numbers."""
    if all(_MISSING.fullmatch(column.texts[code]) for code in words) and (
        len(words) < len(column.texts) or column.texts[0].lower() == "nan"
    ):
        raise MempiError(
            f"{column.about(words[0])} is missing or not finite; fill it in, or delete the episode"
        )
    if len(words) < len(column.texts):
        notes.append(f"{column.about(words[0])} is not a number, so the whole column is read as labels")
    spellings: dict[str, str] = {}
    for code in words:
        text = column.texts[code]
        if (first := spellings.setdefault(_likeness(text), text)) != text:
            notes.append(
                f"{column.about(code)} and {quoted(first)} differ only in letter case, width, spacing or a "
                "final stop, and are kept apart; if they are one value, spell them alike"
            )
            return


def _likeness(label: str) -> str:
    """What is left of a label without the differences that are usually slips."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")


def numbers_or_nan(column: Column) -> np.ndarray:
    """[N] float64, with NaN where a cell is not a finite number."""
    numbers = _parsed(column.texts, column.mark)
    return np.where(np.isfinite(numbers), numbers, np.nan)[column.codes]


def _parsed(texts: list[str], mark: str) -> np.ndarray:
    if mark == "." and _ONLY_NUMERALS.fullmatch("".join(texts)):
        with suppress(ValueError):
            return np.fromiter(map(float, texts), float, len(texts))
    return np.array([float(plain_number(text, mark) or _negative(text, mark)) for text in texts])


def _negative(text: str, mark: str) -> str:
    """The accountant's (1.25) and 1.25-, or else `nan`."""
    found = _NEGATIVE.fullmatch(text)
    return (found and plain_number(f"-{found[1] or found[2]}", mark)) or "nan"


def holds_labels(column: Column, numbers: np.ndarray) -> bool:
    """Whether words outnumber the `numbers` among the cells that are not missing."""
    failed = column.codes[np.isnan(numbers)]
    words = [k for k in np.unique(failed) if column.texts[k] and not _MISSING.fullmatch(column.texts[k])]
    return int(np.isin(failed, words).sum()) > len(numbers) - len(failed)


def require_finite(column: Column, numbers: np.ndarray) -> None:
    """Say why a cell is NaN among the column's `numbers`, if one is."""
    column.require_filled()
    missing, mark = np.isnan(numbers), column.mark
    text = column.texts[column.codes[missing.argmax()]]
    fault = "is not a finite number; correct it, or delete the episode"
    if plain_number(text, _OTHER_MARK[mark]) and not plain_number(text, mark):
        fault = (
            f"does not have the decimal mark {mark!r}; "
            "use one mark throughout, and name it with env.decimal=point or env.decimal=comma"
        )
    column.refuse(missing, fault)


def step_numbers(column: Column) -> np.ndarray:
    """[N] int64."""
    require_finite(column, steps := numbers_or_nan(column))
    column.refuse(
        (steps != np.floor(steps)) | (steps < 0) | (steps > 2**53),
        "is not a step number; count each episode's rows 0, 1, 2, ... or 1, 2, 3, ...",
    )
    return steps.astype(np.int64)


def flags(column: Column) -> np.ndarray:
    """[N] bool."""
    numbers = (_FLAGS.get(text.lower()) or plain_number(text, column.mark) or "nan" for text in column.texts)
    values = np.fromiter(map(float, numbers), float)[column.codes]
    column.refuse((values != 0) & (values != 1), "is neither true nor false; write 1 or 0")
    return values == 1
