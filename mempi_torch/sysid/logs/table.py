"""The rows below a log's header, as columns of text."""

import csv
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, count, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import UNDECODED, quoted
from mempi_torch.sysid.logs.header import ENCODING_ADVICE, Header, loose, split_unit, tidy

_BLOCK_ROWS = 512  # few enough that the garbage collector never has many rows to walk through
_REMEMBERED = 2**13  # readings may all differ, and a dictionary slows down once it outgrows the cache
_BYTES_PER_CELL = 24  # what sorting and converting takes, once the rows have been read
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_NUMERAL = re.compile(r"\(?[-+\u2212]?[.,]?\d[-+\d.,:/'eETZ\s]*\)?")  # a number or a time, however spelled
_NOT_A_UNIT = re.compile(r"[-+]?(nan|inf|infinity|ovf)|#n/a", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """Row i holds texts[codes[i]] and is on line lines[i]. Rows that repeat a text mostly share its code.

    name: what messages call it. title, unit: as in the file. mark: the decimal mark of its numbers.
    """

    path: Path
    name: str
    texts: list[str]
    codes: np.ndarray
    lines: np.ndarray
    title: str = ""
    unit: str = ""
    mark: str = "."

    def about(self, code: int) -> str:
        """The place, column and value where a text first appears."""
        return f"{self.path}:{self.lines[self.codes == code].min()}: {self.name} {quoted(self.texts[code])}"

    def refuse(self, wrong: np.ndarray, fault: str) -> None:
        """Raise for the first row that is `wrong`, [N] bool, if there is one."""
        if wrong.any():
            raise MempiError(f"{self.about(self.codes[wrong.argmax()])} {fault}")

    def only(self, rows: np.ndarray) -> "Column":
        """These rows in this order, without the texts that none of them holds."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return replace(self, texts=[self.texts[k] for k in used], codes=codes, lines=self.lines[rows])

    def require_filled(self) -> None:
        """Every cell must hold some readable text."""
        joined = "".join(self.texts)
        for pattern, fault in (
            (UNDECODED, f"is not text in the file's assumed encoding; {ENCODING_ADVICE}"),
            (_CONTROL, "holds a control character; remove it, or check env.encoding"),
        ):
            if pattern.search(joined):
                code = next(k for k, text in enumerate(self.texts) if pattern.search(text))
                raise MempiError(f"{self.about(code)} {fault}")
        if "" in self.texts:
            raise MempiError(
                f"{self.about(self.texts.index(''))} is empty; fill it in, or delete the episode"
            )


@dataclass
class Table:
    """columns: by name. lines: each row's line in the file.

    interruptions: the rows that come just after a repeated header or a damaged line.
    damaged, first_damage: how many lines had the wrong number of cells, and the refusal for the first.
    """

    columns: dict[str, Column] = field(default_factory=dict)
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    interruptions: list[int] = field(default_factory=list)
    damaged: int = 0
    first_damage: str = ""


def read_table(stream: TextIO, header: Header, indices: Mapping[str, int], tolerant: bool) -> Table:
    """The columns at `indices`, by name. tolerant: count a damaged line and go on, in place of refusing."""
    table, path, used = Table(), header.path, sorted(set(indices.values()))
    rows = _numbered_rows(stream, header)
    top = list(islice((item for item in rows if "".join(item[1]).strip()), 3))
    units = top.pop(0)[1] if _starts_with_units([row for _, row in top], used) else []
    spellings: dict[int, dict[str, int]] = {index: defaultdict(count().__next__) for index in used}
    earlier: dict[int, list[str]] = {index: [] for index in used}
    codes = {index: array("i") for index in used}
    # Episodes and states come back all through a file, and each spelling kept is converted on its own.
    forgetful = set(used) - {indices.get(name) for name in ("episode", "state", "observation")}
    key = indices.get("step", used[0])
    for block, data in enumerate(_blocks(chain(top, rows), header, units, key, table, tolerant), 1):
        cells = list(zip(*data, strict=True))
        for index in used:
            codes[index].extend(map(spellings[index].__getitem__, cells[index]))
            if index in forgetful and len(spellings[index]) > _REMEMBERED:
                earlier[index].extend(map(tidy, spellings[index]))
                spellings[index].clear()
        if block % 256 == 0:
            size = _BYTES_PER_CELL * len(used) * len(table.lines)
            require_memory(size, f"{path}: the log", "use fewer episodes")
    require(
        len(table.lines) > 0,
        table.first_damage
        or f"{path}:{header.line}: there are no rows below the header; log an episode first",
    )
    read = {}
    for index in used:
        title = tidy(header.cells[index])
        unit = tidy(units[index]).strip("()[]") if index < len(units) else ""
        unit = UNDECODED.sub("?", unit if unit.strip("-1") else split_unit(title)[1])
        earlier[index].extend(map(tidy, spellings.pop(index)))
        read[index] = Column(
            path, title, earlier[index], np.asarray(codes[index]), np.asarray(table.lines), title, unit
        )
    table.columns = {name: replace(read[index], name=name) for name, index in indices.items()}
    return table


def _numbered_rows(stream: TextIO, header: Header) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(stream, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for row in reader:
            yield line, row
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise MempiError(
            f"{header.path}:{line}: this is not valid CSV ({error}); check its quotation marks"
        ) from error


def _starts_with_units(rows: list[list[str]], used: list[int]) -> bool:
    """Whether the first row has words where the next have numbers. A 1 is the unit of a pure number."""
    if len(rows) < 2:
        return False
    numeric = [k for k in used if any(k < len(row) and _NUMERAL.fullmatch(tidy(row[k])) for row in rows[1:])]
    cells = [tidy(rows[0][k]) if k < len(rows[0]) else "" for k in numeric]
    numbers = [cell for cell in cells if _NUMERAL.fullmatch(cell)]
    return (
        set(numbers) <= {"1", "(1)"}
        and len(cells) >= max(1, 2 * len(numbers))
        and not any(map(_NOT_A_UNIT.fullmatch, cells))
        and (len(rows[0]) > 1 or len(rows[1]) == 1)
    )


def _blocks(
    rows: Iterator[tuple[int, list[str]]],
    header: Header,
    units: list[str],
    key: int,
    table: Table,
    tolerant: bool,
) -> Iterator[list[list[str]]]:
    """The data rows, each as wide as the header. One cell, at `key`, shows which need a closer look."""
    width, titles, units = len(header.cells), _trimmed(header.cells), _trimmed(units)
    suspect = {"", *titles, *units[key : key + 1], f"\ufeff{titles[0]}"}
    block: list[list[str]] = []
    for line, row in rows:
        if len(row) != width or row[key].strip() in suspect:
            cells, where = _trimmed(row), f"{header.path}:{line}"
            if not cells or cells == units:
                continue
            if cells[:width] == titles:
                table.interruptions.append(len(table.lines))
                continue
            require(
                sorted(map(loose, cells)) != sorted(map(loose, titles)),
                f"{where}: the header comes again, in another order or spelling; make the two parts alike",
            )
            if len(row) < width and cells[0].startswith(("#", "```")):
                continue
            if header.optional_last and len(row) == width - 1:
                row = [*row, ""]
            if damage := _damage(len(row), len(cells), header):
                require(tolerant, f"{where}: {damage}")
                table.first_damage = table.first_damage or f"{where}: {damage}"
                table.damaged += 1
                table.interruptions.append(len(table.lines))
                continue
            row = row[:width]
        block.append(row)
        table.lines.append(line)
        if len(block) == _BLOCK_ROWS:
            yield block
            block = []
    if block:
        yield block


def _trimmed(row: list[str]) -> list[str]:
    cells = [tidy(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _damage(cells: int, filled: int, header: Header) -> str:
    width = len(header.cells)
    if cells < width:
        return (
            f"this row has {cells} of the header's {width} cells; it is cut short or is not data, "
            "so complete it or delete it"
        )
    if filled > width:
        return (
            f"this row has {cells} cells, but the header has {width}; "
            f"put quotation marks round any value that contains {header.delimiter!r}"
        )
    return ""
