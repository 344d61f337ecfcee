"""The columns of a CSV log, as text: finding the header and the delimiter, and reading the rows."""

import csv
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import TextIO

import numpy as np

from mempi_torch.capacity import require_memory
from mempi_torch.errors import MempiError, require
from mempi_torch.files.text import UNDECODED, open_text, quoted

REQUIRED_COLUMNS = ("episode", "step", "state", "observation", "action", "reward")
COLUMNS = (*REQUIRED_COLUMNS, "terminated")

_DELIMITERS = ",;\t| "
_HEADER_LINES = 100
_LONGEST_HEADER = 2**17
_BLOCK_ROWS = 512  # few enough that the garbage collector never has many rows to walk through
_REMEMBERED_REWARDS = 4096  # rewards may all differ, and a dictionary slows down once it outgrows the cache
_BYTES_PER_ROW = 160  # what sorting and converting a row takes, once it has been read
_INVISIBLE = "\ufeff\u200b\x1a"
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_ENCODING_ADVICE = "set env.encoding (cp1252 for Western European Windows), or save the file as UTF-8"


@dataclass(frozen=True)
class Column:
    """Row i holds texts[codes[i]] and is on line lines[i]. Rows that repeat a text share its code."""

    path: Path
    name: str
    texts: list[str]
    codes: np.ndarray
    lines: np.ndarray

    def about(self, code: int) -> str:
        """The place, column and value where a text first appears."""
        line = self.lines[(self.codes == code).argmax()]
        return f"{self.path}:{line}: {self.name} {quoted(self.texts[code])}"


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    cells: list[str]
    indices: dict[str, int]


def read_columns(
    path: Path, renamed: Mapping[str, str], encoding: str | None
) -> tuple[dict[str, Column], str]:
    """The columns by their standard names, and the delimiter."""
    for name in renamed:
        require(name in COLUMNS, f"env.columns.{name} is not a column; choose from {', '.join(COLUMNS)}")
    titles = {name: name if renamed.get(name) is None else str(renamed[name]) for name in COLUMNS}
    with open_text(path, encoding) as stream:
        header = _find_header(stream, titles, path)
        lines = array("q")
        spellings: dict[str, dict[str, int]] = {
            name: defaultdict(count().__next__) for name in header.indices
        }
        earlier: dict[str, list[str]] = {name: [] for name in header.indices}
        codes = {name: array("i") for name in header.indices}
        for block, rows in enumerate(_blocks(stream, header, lines, path), 1):
            cells = list(zip(*rows, strict=True))
            for name, index in header.indices.items():
                codes[name].extend(map(spellings[name].__getitem__, cells[index]))
            if len(spellings["reward"]) > _REMEMBERED_REWARDS:
                earlier["reward"].extend(spellings["reward"])
                spellings["reward"].clear()
            if block % 256 == 0:
                require_memory(_BYTES_PER_ROW * len(lines), f"{path}: the log", "use fewer episodes")
    require(len(lines) > 0, f"{path}:{header.line}: there are no rows below the header; log an episode first")
    columns = {}
    for name in header.indices:
        texts = [_tidy(text) for text in chain(earlier.pop(name), spellings.pop(name))]
        columns[name] = Column(path, name, texts, np.asarray(codes[name]), np.asarray(lines))
        _require_text(columns[name])
    return columns, header.delimiter


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().strip(_INVISIBLE).strip())


def _require_text(column: Column) -> None:
    joined = "".join(column.texts)
    for pattern, fault in (
        (UNDECODED, f"is not text in the file's assumed encoding; {_ENCODING_ADVICE}"),
        (_CONTROL, "holds a control character; remove it, or check env.encoding"),
    ):
        if pattern.search(joined):
            code = next(k for k, text in enumerate(column.texts) if pattern.search(text))
            raise MempiError(f"{column.about(code)} {fault}")
    if column.name != "terminated" and "" in column.texts:
        raise MempiError(
            f"{column.about(column.texts.index(''))} is empty; fill it in, or delete the episode"
        )


def _loose(title: str) -> str:
    """A title without regard to letter case, word separators, or the # of a header written as a comment."""
    return re.sub(r"[\s_-]+", "", _tidy(title).lstrip("#")).casefold()


def _find_header(stream: TextIO, titles: dict[str, str], path: Path) -> _Header:
    """The first line that has every required title, under one of the delimiters."""
    needed = {name: _loose(title) for name, title in titles.items() if name != "terminated" or title != name}
    closest: tuple[int, list[str], list[str]] | None = None
    for line in range(1, _HEADER_LINES + 1):
        text = stream.readline(_LONGEST_HEADER)
        for delimiter in _DELIMITERS if text.strip() else "":
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            present = set(map(_loose, cells))
            missing = [name for name, title in needed.items() if title not in present]
            if not missing:
                while not cells[-1].strip():
                    cells.pop()
                return _Header(line, delimiter, cells, _indices(cells, titles, f"{path}:{line}"))
            if closest is None or len(missing) < len(closest[2]):
                closest = (line, cells, missing)
    if closest is None:
        raise MempiError(
            f"{path}: the file is empty; it needs the header {','.join(REQUIRED_COLUMNS)} and rows"
        )
    line, cells, missing = closest
    advice = f"name the file's own with env.columns.{missing[0]}=TITLE"
    found = ", ".join(map(quoted, cells[:12]))
    raise MempiError(
        f"{path}:{line}: there is no column {quoted(titles[missing[0]])} among {found}; "
        + (f"{advice}, or {_ENCODING_ADVICE}" if UNDECODED.search("".join(cells)) else advice)
    )


def _indices(cells: list[str], titles: dict[str, str], where: str) -> dict[str, int]:
    indices = {}
    for name, title in titles.items():
        exact = [k for k, cell in enumerate(cells) if _tidy(cell) == title]
        found = exact or [k for k, cell in enumerate(cells) if _loose(cell) == _loose(title)]
        require(len(found) <= 1, f"{where}: {len(found)} columns are called {quoted(title)}; keep one")
        if found:
            indices[name] = found[0]
    return indices


def _blocks(stream: TextIO, header: _Header, lines: "array[int]", path: Path) -> Iterator[list[list[str]]]:
    """The data rows, each as wide as the header. Their line numbers are appended to `lines`."""
    reader = csv.reader(stream, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    width, step = len(header.cells), header.indices["step"]
    step_title = header.cells[step]
    rows: list[list[str]] = []
    read = 0
    try:
        for row in reader:
            line, read = header.line + read + 1, reader.line_num
            if len(row) != width or not row[step].strip() or row[step] == step_title:
                if _holds_no_data(row, header):
                    continue
                row = _fitted(row, header, f"{path}:{line}")
            rows.append(row)
            lines.append(line)
            if len(rows) == _BLOCK_ROWS:
                yield rows
                rows = []
    except csv.Error as error:
        raise MempiError(
            f"{path}:{header.line + read + 1}: this is not valid CSV ({error}); check its quotation marks"
        ) from error
    if rows:
        yield rows


def _holds_no_data(row: list[str], header: _Header) -> bool:
    """A blank row, or the header again where two logs were joined."""
    cells = [_tidy(cell) for cell in row]
    return not any(cells) or cells[: len(header.cells)] == [_tidy(cell) for cell in header.cells]


def _fitted(row: list[str], header: _Header, where: str) -> list[str]:
    width = len(header.cells)
    require(
        len(row) >= width,
        f"{where}: this row has {len(row)} of the header's {width} cells; it is cut short or is not data, "
        "so complete it or delete it",
    )
    require(
        not "".join(row[width:]).strip(),
        f"{where}: this row has {len(row)} cells, but the header has {width}; "
        f"put quotation marks round any value that contains {header.delimiter!r}",
    )
    return row[:width]
