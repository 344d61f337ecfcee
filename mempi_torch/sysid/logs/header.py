"""The header of a CSV log: finding it and its delimiter, and finding a column by its title."""

import csv
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import UNDECODED, quoted

COLUMNS = ("episode", "step", "state", "observation", "action", "reward", "terminated")
ENCODING_ADVICE = "set env.encoding (cp1252 for Western European Windows), or save the file as UTF-8"

_DELIMITERS = ",;\t| "
_HEADER_LINES, _LISTED = 100, 20
_LONGEST_HEADER = 2**17
_INVISIBLE = "\ufeff\u200b\x1a"
_COLOUR = re.compile("\x1b\\[[0-9;]*m")  # from a terminal's capture
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")


def tidy(text: str) -> str:
    if "\x1b" in text:
        text = _COLOUR.sub("", text)
    return unicodedata.normalize("NFC", text.strip().strip(_INVISIBLE).strip())


@lru_cache(maxsize=1024)  # each usual title is compared with each of a header's
def loose(title: str) -> str:
    """A title without regard to letter case, word separators, or the # of a header written as a comment."""
    return re.sub(r"[\s_-]+", "", tidy(title).lstrip("#")).casefold()


def split_unit(title: str) -> tuple[str, str]:
    """`angle (deg)` or `angle [deg]` as the name and the unit."""
    found = _WITH_UNIT.fullmatch(tidy(title))
    return (found[1], found[2].strip()) if found else (tidy(title), "")


@dataclass(frozen=True)
class Header:
    path: Path
    line: int
    delimiter: str
    cells: list[str]
    optional_last: bool = False  # a row may end without the last cell

    def matches(self, title: str) -> list[int]:
        """The columns with exactly this title; else loosely; else with a unit after it."""
        return (
            [k for k, cell in enumerate(self.cells) if tidy(cell) == title]
            or [k for k, cell in enumerate(self.cells) if loose(cell) == loose(title)]
            or [k for k, cell in enumerate(self.cells) if loose(split_unit(cell)[0]) == loose(title)]
        )

    def find(self, title: str) -> int | None:
        found = self.matches(title)
        require(
            len(found) <= 1,
            f"{self.path}:{self.line}: {len(found)} columns are called {quoted(title)}; keep one",
        )
        return found[0] if found else None

    def lacks(self, title: str, advice: str) -> MempiError:
        more = f" and {len(self.cells) - _LISTED} more" * (len(self.cells) > _LISTED)
        return MempiError(
            f"{self.path}:{self.line}: there is no column {quoted(title)} among "
            f"{', '.join(map(quoted, self.cells[:_LISTED]))}{more}; "
            + (f"{advice}, or {ENCODING_ADVICE}" if UNDECODED.search("".join(self.cells)) else advice)
        )


def find_header(
    stream: TextIO, needed: Mapping[str, str], path: Path, wished: Collection[str] = ()
) -> Header:
    """The line with every needed title, under one of the delimiters. The stream is left just below it.

    needed: for each title, what to do if it is missing. wished: titles of which the more, the better.
    """
    wanted = {title: loose(title) for title in (*needed, *wished)}
    best: tuple[tuple[int, ...], Header, list[str]] | None = None
    for line in range(1, _HEADER_LINES + 1):
        text = stream.readline(_LONGEST_HEADER)
        for delimiter in _DELIMITERS if text.strip() else "":
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            present = set(map(loose, cells))
            present |= {loose(split_unit(cell)[0]) for cell in cells if cell.rstrip().endswith((")", "]"))}
            missing = [title for title, spelling in wanted.items() if spelling not in present]
            # A sentence above the header may well mention the columns, so spaces are the last resort.
            rank = (len(missing), -len(present & set(COLUMNS)), len(cells) == 1, delimiter == " ")
            if best is None or rank < best[0]:
                best = rank, Header(path, line, delimiter, cells), missing
        if best is not None and not best[2] and best[0][1] <= -6:
            break
    if best is None:
        raise MempiError(
            f"{path}: the file is empty; it needs a header, such as {','.join(COLUMNS)}, and rows"
        )
    _, header, missing = best
    for title in (title for title in missing if title in needed):
        raise header.lacks(title, needed[title])
    while len(header.cells) > 1 and not header.cells[-1].strip():
        header.cells.pop()
    stream.seek(0)
    for _ in range(header.line):
        stream.readline(_LONGEST_HEADER)
    return header
