"""Writing a policy as a file that runs, or reads, without this package."""

import keyword
import re
from collections.abc import Mapping
from pathlib import Path

from mempi_torch.deploy.export.formats import FORMATS, content_of
from mempi_torch.deploy.export.onnx_model import onnx_envelope
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.export.sketch import write_sketch
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.atomic import replacing, write_atomically
from mempi_torch.runtime.errors import require

# A file with one of these names would be found in place of a library that the export itself uses.
_LIBRARY_FILES = {"array.py", "struct.py", "stdint.h", "string.h"}
_SKETCH_LIBRARIES = {"arduino", "binary", "math", "print", "stdio", "stdlib", "stream", "string"}


def export_policy(
    policy: Policy,
    format: str,
    out: str | Path,
    name: str = "policy",
    *,
    integer: bool = False,
    scales: Mapping[str, float] | None = None,
    period: float | None = None,
    baud: int | None = None,
) -> Path:
    """Write `<out>/<name>.py`, `.h`, `.onnx` or `.csv`, whole or not at all, and return its path.

    `name` also starts every C identifier, so that several policies can share a program. `arduino` writes
    the folder `<out>/<name>`, in which an existing .ino file is kept. `onnx` writes a policy's envelope
    to `<out>/<name>_envelope.onnx`.

    integer: C without floating point. scales: counts per unit, for any readings that need a certain scale.
    period: the seconds between a sketch's steps. By default the simulator's `time_step`.
    baud: the rate of a sketch's serial port. By default 115200, or more if the period needs it.
    """
    require_exportable(format, name, integer, scales, period, baud)
    source = Rounded(policy, scales) if integer else policy
    if format == "arduino":
        write_sketch(source, Path(out) / name, period, baud)
        return Path(out) / name
    path, pieces = Path(out) / f"{name}{FORMATS[format][0]}", content_of(format, source, name)
    with replacing(path) as stream:
        stream.writelines(pieces)
    beside = path.with_stem(f"{name}_envelope")
    if format == "onnx" and (policy.envelope or beside.exists()):  # that of another policy must not stay
        write_atomically(beside, onnx_envelope(policy, name))
    return path


def require_exportable(
    format: str,
    name: str,
    integer: bool,
    scales: Mapping[str, float] | None,
    period: float | None,
    baud: int | None,
) -> None:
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
    file = f"{name}{FORMATS[format][0]}"
    is_library = file in _LIBRARY_FILES or (format == "arduino" and name.lower() in _SKETCH_LIBRARIES)
    require(not is_library, f"name {name!r} would hide the standard {file}; choose another")
    require(not integer or format in ("c", "arduino"), f"integer needs the format c or arduino, not {format}")
    require(integer or not scales, "a scale is for integer readings, so it needs --integer")
    require(period is None or format == "arduino", f"period needs the format arduino, not {format}")
    require(baud is None or format == "arduino", f"baud needs the format arduino, not {format}")
    require(
        baud is None or (isinstance(baud, int) and 9600 <= baud <= 10**7),
        f"baud must be a whole number from 9600 to 10000000, not {baud!r}",
    )
