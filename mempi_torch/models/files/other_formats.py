"""Naming the formats of other tools, so that a refusal is about the right thing."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.text import open_text

_MODELS = (
    "a model must be a .pomdp or .mdp file in Cassandra's format, or .npz arrays; convert it, or write it "
    "as a simulator"
)
_LOGS = "export it as CSV, with one row for each step, and use env=log"
OCTAVE = r"\AOctave-1-[LB]|^# name: .*\n# type: "  # its binary format, and its text
# Each format's suffixes, a line that gives it away under any name, and the remedy.
_FORMATS = {
    "a POMDPX (XML) model": (".pomdpx", r"<pomdpx\b", _MODELS),
    "a PRISM model": (
        ".prism .nm .pm .sm .templ",
        r"^[ \t]*(endmodule|endobservables|(pomdp|mdp|dtmc|ctmc|popta)\s*(//.*)?$|module\s+\w+\s*$)",
        _MODELS,
    ),
    "a Storm (DRN) model": (".drn", r"^@type:", _MODELS),
    "a JANI model": (".jani", r'"jani-version"', _MODELS),
    "an RDDL model": (".rddl", r"^[ \t]*pvariables\s*\{", _MODELS),
    "a PDDL model": (".pddl .ppddl", r"^[ \t]*\(define\s*\(", _MODELS),
    "a SPUDD model": (".spudd .sperseus", r"^[ \t]*\(variables\b", _MODELS),
    "a Dec-POMDP model": (".dpomdp", r"^agents\s*:", _MODELS),
    "a file in Octave's format": ("", OCTAVE, "save a model's arrays as .npz, or a log as CSV"),
    "a MATLAB file": (".mat", r"\AMATLAB \d", "save a model's arrays as .npz, or a log as CSV"),
    "a ROS recording": (".bag .mcap .db3", r"\A#ROSBAG", _LOGS),
    "a Parquet table": (".parquet", r"\APAR1", _LOGS),
    "an HDF5 file": (".h5 .hdf5", r"\A.HDF\n", _LOGS),
}


@contextmanager
def naming_other_formats(path: Path) -> Iterator[None]:
    """If the file is refused and is in a known format of another tool, give that as the cause."""
    try:
        yield
    except MempiError:
        head = ""
        with suppress(MempiError), open_text(path) as stream:
            head = stream.read(2**16)
        for name, (suffixes, sign, remedy) in _FORMATS.items():
            if path.suffix.lower() in suffixes.split() or re.search(sign, head, re.M):
                raise MempiError(f"{path}: this is {name}, which is not supported; {remedy}") from None
        raise
