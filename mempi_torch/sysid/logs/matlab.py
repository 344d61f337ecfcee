"""A MATLAB file as the text of a CSV log, so that one reader serves both."""

import csv
import io
import re
import struct
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from itertools import zip_longest
from pathlib import Path

import numpy as np

from mempi_torch.models.files.other_formats import OCTAVE
from mempi_torch.runtime.errors import MempiError, import_extra, require
from mempi_torch.runtime.text import open_bytes
from mempi_torch.sysid.logs.header import loose

_WIDEST = 64  # columns; a wider matrix is a picture or a table of gains, and no set of signals


def is_matlab(path: Path) -> bool:
    """Whether it is in one of MATLAB's formats. One in Octave's own is refused."""
    with open_bytes(path) as stream:
        head = stream.read(1024)
    require(
        not re.search(OCTAVE, head.decode("latin-1"), re.M),
        f"{path}: Octave's own format is not supported; write it again with save('-v7', FILE)",
    )
    if head.startswith(b"MATLAB "):
        return head[126:128] in (b"IM", b"MI") or path.suffix.lower() == ".mat"
    # Version 4 has no signature. It starts with a matrix's type, size, complex flag and length of name.
    starts = (struct.unpack_from(f"{order}5I", head.ljust(20)) for order in "<>")
    return any(kind < 2000 and is_complex < 2 and 0 < name <= 64 for kind, _, _, is_complex, name in starts)


def as_csv(path: Path, wanted: Collection[str]) -> io.StringIO:
    """The vectors that are as long as the `wanted` ones, and each single number in the first row alone."""
    found = dict(_vectors(_variables(path), ""))
    # A field goes by its own name if no other has it, unless its whole path was asked for.
    spellings, ends = set(map(loose, wanted)), Counter(map(_field, found))
    vectors = {
        _field(name) if ends[_field(name)] == 1 and loose(name) not in spellings else name: values
        for name, values in found.items()
    }
    signals = {name: len(values) for name, values in vectors.items() if len(values) > 1}
    require(
        bool(signals),
        f"{path}: it holds no numeric vector; save the signals as arrays, not as a table or a timeseries",
    )
    asked = {name: length for name, length in signals.items() if loose(name) in spellings}
    require(
        len(set(asked.values())) <= 1,
        f"{path}: the signals differ in length: {', '.join(f'{k} has {n:,}' for k, n in asked.items())}",
    )
    rows = max((asked or signals).values())
    kept = {name: values.tolist() for name, values in vectors.items() if len(values) in (1, rows)}
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(kept), *zip_longest(*kept.values())])
    text.seek(0)
    return text


def _variables(path: Path) -> Mapping[str, object]:
    load = import_extra("scipy.io", "fit").loadmat
    with open_bytes(path) as stream, warnings.catch_warnings(action="ignore"):
        try:
            return load(stream, simplify_cells=True)
        except NotImplementedError as error:
            raise MempiError(
                f"{path}: MATLAB's format 7.3 is not supported; write it again with save(FILE, '-v7')"
            ) from error
        except Exception as error:  # SciPy raises whatever the damage leads to
            raise MempiError(f"{path}: this MATLAB file is damaged or cut short ({error})") from error


def _field(name: str) -> str:
    """`log.y` as `y`, and `log.y.2` as `y.2`."""
    parts = name.split(".")
    return ".".join(parts[max(k for k, part in enumerate(parts) if k == 0 or not part.isdigit()) :])


def _vectors(value: object, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Fields are joined by dots, and the columns of a matrix and the items of a list count from 1."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _vectors(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list) and _are_rows(value):
        yield from _columns([dict(_vectors(item, name)) for item in value])
    elif isinstance(value, list):
        for number, item in enumerate(value[:_WIDEST], 1):
            yield from _vectors(item, f"{name}.{number}")
    elif (array := np.asarray(value)).dtype.kind in "biuf" and array.size:
        if array.ndim <= 1:
            yield name, array.reshape(-1).astype(float)
        elif array.ndim == 2 and min(array.shape) <= _WIDEST:
            yield from _vectors(list(array.T if len(array) >= array.shape[1] else array), name)


def _are_rows(items: list) -> bool:
    """Whether it is a struct array with an element for each row, and not one for each signal or run."""
    if len(items) < 2 or not all(isinstance(item, Mapping) for item in items):
        return False
    return all(len(values) < len(items) for item in items for _, values in _vectors(item, ""))


def _columns(rows: list[dict[str, np.ndarray]]) -> Iterator[tuple[str, np.ndarray]]:
    """Each field over all the rows, with NaN where an element leaves it empty."""
    for name, first in {name: values for row in reversed(rows) for name, values in row.items()}.items():
        missing = np.full_like(first, np.nan)
        table = np.array([row[name] if len(row.get(name, ())) == len(first) else missing for row in rows])
        yield from _vectors(table.squeeze(), name)
