"""Numbers as spreadsheets write them, with either decimal mark."""

import re
from collections.abc import Mapping, Sequence

from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.sysid.logs.table import Column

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


def evident_mark(column: Column) -> str | None:
    """The decimal mark of the first value that is a number with only one of them, such as 0,5."""
    for text in column.texts:
        if "." in text or "," in text:
            marks = [mark for mark in _OTHER_MARK if plain_number(text, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def column_mark(column: Column, delimiter: str) -> str:
    """The decimal mark of a column, where neither the user nor the rewards settle it."""
    if (mark := evident_mark(column)) is not None:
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


def decimal_marks(
    columns: Mapping[str, Column], measured: Sequence[str], delimiter: str, decimal: str | None
) -> dict[str, str]:
    """Each column's mark. The user's choice holds for all, as does one that rewards or readings show."""
    require(
        decimal is None or (isinstance(decimal, str) and decimal in _DECIMAL_MARKS),
        f"env.decimal must be point or comma, not {decimal!r}",
    )
    shown = (evident_mark(columns[name]) for name in ("reward", *measured, "time") if name in columns)
    mark = _DECIMAL_MARKS[decimal] if decimal else next(filter(None, shown), None)
    return {name: mark or column_mark(column, delimiter) for name, column in columns.items()}
