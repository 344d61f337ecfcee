"""Checking the values under `env.goal`, `env.motors` and the like."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any

from mempi_torch.runtime.errors import MempiError, require

_LISTED = 24


def by_name(given: object, key: str, example: str, may_list: bool = False) -> dict[str, Any]:
    """`given` as a dict. With `may_list`, a list of names stands for each of them with the value None."""
    if may_list and isinstance(given, Sequence):
        return dict.fromkeys([given] if isinstance(given, str) else map(str, given))
    if given is not None and not isinstance(given, Mapping):
        raise MempiError(f"{key} must give values by name, such as {example}, not {given!r}")
    return {str(name): value for name, value in (given or {}).items()}


def number(given: object, key: str, expected: str = "a number") -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not abs(float(given)) < 1e30:
        raise MempiError(f"{key} must be {expected}, not {given!r}")
    return float(given)


def positive(given: object, key: str) -> float:
    value = number(given, key, "a number above 0")
    require(value > 0, f"{key} must be a number above 0, not {given!r}")
    return value


def span(given: Any, key: str) -> tuple[float, float]:
    """[low, high], or one number for both."""
    ends = given if isinstance(given, list | tuple) and len(given) == 2 else [given] * 2
    low, high = (number(end, key, "a number or [low, high]") for end in ends)
    require(low <= high, f"{key}: low ({low:g}) must not be above high ({high:g})")
    return low, high


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return ", ".join(names[:_LISTED]) + more or "none"


def require_among(name: object, known: Iterable[str], key: str, kind: str) -> str:
    known = list(known)
    if name not in known:
        close = get_close_matches(str(name), known, 1)
        hint = f"did you mean {close[0]}? " if close else ""
        raise MempiError(f"{key}: there is no {kind} {name!r}; {hint}the robot has: {listed(known)}")
    return str(name)


def unused(name: str, taken: set[str]) -> str:
    return next(one for one in (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3))) if one not in taken)
