"""What the text in each column of a log means."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.text import quoted
from mempi_torch.sysid.logs.numbers import plain_number
from mempi_torch.sysid.logs.table import Column

_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|na|n/a|null|#n/a|#[a-z/0]+[!?]|#+|[-?]", re.IGNORECASE)
_ONLY_NUMERALS = re.compile(r"[-+.0-9eE]*")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_FLAGS = dict.fromkeys(("true", "t", "yes", "y"), True) | dict.fromkeys(("false", "f", "no", "n", ""), False)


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


def categories(column: Column, mark: str, notes: list[str]) -> Categories:
    """Numbers if every value is one, so that 1 and 1.0 are the same; otherwise labels."""
    column.require_filled()
    numbers = [plain_number(text, mark) for text in column.texts]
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


def _parsed(texts: list[str], mark: str) -> np.ndarray:
    """NaN for a text that is not a number."""
    if mark == "." and _ONLY_NUMERALS.fullmatch("".join(texts)):
        with suppress(ValueError):
            return np.fromiter(map(float, texts), float, len(texts))
    return np.array([float(plain_number(text, mark) or _negative(text, mark)) for text in texts])


def _negative(text: str, mark: str) -> str:
    """The accountant's (1.25) and 1.25-, or else `nan`."""
    found = _NEGATIVE.fullmatch(text)
    return (found and plain_number(f"-{found[1] or found[2]}", mark)) or "nan"


def numbers_or_nan(column: Column, mark: str) -> np.ndarray:
    """[N] float64, with NaN where a cell is not a finite number."""
    numbers = _parsed(column.texts, mark)
    return np.where(np.isfinite(numbers), numbers, np.nan)[column.codes]


def holds_labels(column: Column, numbers: np.ndarray) -> bool:
    """Whether words outnumber the `numbers` among the cells that are not missing."""
    failed = column.codes[np.isnan(numbers)]
    words = [k for k in np.unique(failed) if column.texts[k] and not _MISSING.fullmatch(column.texts[k])]
    return int(np.isin(failed, words).sum()) > len(numbers) - len(failed)


def finite_numbers(column: Column, mark: str) -> np.ndarray:
    """[N] float64."""
    column.require_filled()
    numbers = _parsed(column.texts, mark)
    if not (finite := np.isfinite(numbers)).all():
        code = int(finite.argmin())
        if plain_number(column.texts[code], "," if mark == "." else ".") and np.isnan(numbers[code]):
            raise MempiError(
                f"{column.about(code)} does not have the decimal mark {mark!r}; "
                "use one mark throughout, and name it with env.decimal=point or env.decimal=comma"
            )
        raise MempiError(f"{column.about(code)} is not a finite number; correct it, or delete the episode")
    return numbers[column.codes]


def step_numbers(column: Column, mark: str) -> np.ndarray:
    """[N] int64."""
    steps = finite_numbers(column, mark)
    if (wrong := (steps != np.floor(steps)) | (steps < 0) | (steps > 2**53)).any():
        raise MempiError(
            f"{column.about(column.codes[wrong.argmax()])} is not a step number; "
            "count each episode's rows 0, 1, 2, ... or 1, 2, 3, ..."
        )
    return steps.astype(np.int64)


def flags(column: Column, mark: str) -> np.ndarray:
    """[N] bool."""
    meanings = []
    for code, text in enumerate(column.texts):
        number = plain_number(text, mark)
        meaning = _FLAGS.get(text.lower()) if number is None else {0.0: False, 1.0: True}.get(float(number))
        if meaning is None:
            raise MempiError(f"{column.about(code)} is neither true nor false; write 1 or 0")
        meanings.append(meaning)
    return np.array(meanings)[column.codes]
