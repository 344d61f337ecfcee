"""The export formats. A new one is a line here and a module beside this one.

The command line reads this list before it imports torch, so the modules are named and not imported.
"""

from collections.abc import Iterable
from importlib import import_module
from typing import Any

# For each format, its main file's suffix and its module. A format of one file has a function of the module's
# name, from a policy and a name to the file's content, piece by piece.
FORMATS = {
    "python": (".py", "python_module"),
    "c": (".h", "c_header"),
    "onnx": (".onnx", "onnx_model"),
    "csv": (".csv", "csv_table"),
    "arduino": (".h", "sketch"),
}


def content_of(format: str, policy: Any, name: str) -> Iterable[bytes]:
    module = FORMATS[format][1]
    return getattr(import_module(f"{__package__}.{module}"), module)(policy, name)
