"""The one error that users see."""

import importlib
from types import ModuleType


class MempiError(ValueError):
    """Bad input. The message says where, what, and what to do; the command line prints nothing else."""


def require(condition: bool, message: str) -> None:
    if not condition:
        raise MempiError(message)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MempiError(
            f"{module} is not installed; in the mempi-torch checkout, run: pip install '.[{extra}]'"
        ) from error
