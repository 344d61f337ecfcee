"""The one error that users see."""

import importlib
from collections.abc import Iterable
from difflib import get_close_matches
from types import ModuleType


class MempiError(ValueError):
    """Bad input. The message says where, what, and what to do; the command line prints nothing else."""


def require(condition: bool, message: str) -> None:
    if not condition:
        raise MempiError(message)


def suggestion(key: str, known: Iterable[str]) -> str:
    """`did you mean ...?` with the dotted key that is closest, or has the same last part; else nothing."""
    keys, (section, _, last) = list(known), key.rpartition(".")
    siblings = {name.rpartition(".")[2]: name for name in keys if name.rpartition(".")[0] == section}
    close = [siblings[name] for name in get_close_matches(last, siblings, 1)]
    same = [name for name in keys if name.rpartition(".")[2] == last]
    found = get_close_matches(key, same, 1, 0) or close or get_close_matches(key, keys, 1, 0.8)
    return f"did you mean {found[0]}?" if found else ""


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has an exception of its own, and `torch.load` may wrap any of them."""
    wordings = ("out of memory", "can't allocate memory", "not enough memory")
    return isinstance(error, MemoryError) or any(wording in str(error) for wording in wordings)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MempiError(
            f"{module} is not installed; in the mempi-torch checkout, run: pip install '.[{extra}]'"
        ) from error
