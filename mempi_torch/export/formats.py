"""Writing a policy as a file that runs, or reads, without this package."""

import keyword
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from mempi_torch.atomic import replacing
from mempi_torch.errors import require
from mempi_torch.export.c_header import c_header
from mempi_torch.export.csv_table import csv_table
from mempi_torch.export.onnx_model import onnx_model
from mempi_torch.export.python_module import python_module
from mempi_torch.policy.table import Policy

# For each format, its suffix and the function that gives the file's content, piece by piece.
FORMATS: dict[str, tuple[str, Callable[[Policy, str], Iterable[bytes]]]] = {
    "python": (".py", python_module),
    "c": (".h", c_header),
    "onnx": (".onnx", onnx_model),
    "csv": (".csv", csv_table),
}
# A file with one of these names would be found in place of a library that the export itself uses.
_LIBRARY_FILES = {"array.py", "bisect.py", "struct.py", "stdint.h", "string.h"}


def export_policy(policy: Policy, format: str, out: str | Path, name: str = "policy") -> Path:
    """Write `<out>/<name>.py`, `.h`, `.onnx` or `.csv`, whole or not at all, and return its path.

    `name` also starts every C identifier, so that several policies can share a program.
    """
    require(format in FORMATS, f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    require(
        isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) is not None,
        f"name {name!r} cannot name a module or a C function; "
        "start with a letter, and use only ASCII letters, digits and _",
    )
    require(
        format != "python" or not keyword.iskeyword(name),
        f"name {name!r} is a Python keyword, so the module could not be imported; choose another",
    )
    suffix, content = FORMATS[format]
    path = Path(out) / f"{name}{suffix}"
    require(
        path.name not in _LIBRARY_FILES, f"name {name!r} would hide the standard {path.name}; choose another"
    )
    pieces = content(policy, name)
    with replacing(path) as stream:
        stream.writelines(pieces)
    return path
