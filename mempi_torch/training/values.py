"""Checking a setting against its declared type, alike for the command line, YAML and Python."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, fields
from math import inf, isfinite
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from mempi_torch.runtime.errors import MempiError, require, suggestion

_TRUTH = dict.fromkeys(("true", "yes", "y", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "off", "0"), False
)
_WANTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    dict: "a group of keys",
    NoneType: "null",
}


def checked(kind: type, values: Mapping[Any, Any], prefix: str = "") -> Any:
    """An instance of the dataclass `kind`, or one line on the key that does not fit it."""
    hints = get_type_hints(kind)
    require_known(values, [field.name for field in fields(kind)], prefix)
    for field in fields(kind):
        require(field.name in values or field.default is not MISSING, f"{prefix}{field.name} must be given")
    plain = {key: _typed(value, hints[key], prefix + key) for key, value in values.items()}
    instance = kind(**plain)  # first, since its own checks can name the range
    for key, value in plain.items():
        _require_finite(value, prefix + key)
    return instance


def require_known(keys: Iterable[Any], known: Sequence[str], prefix: str) -> None:
    for key in keys:
        if key not in known:
            hint = suggestion(prefix + str(key), [prefix + name for name in known])
            raise MempiError(
                f"unknown key {prefix}{key}; {hint or 'there are: ' + (', '.join(known) or 'none')}"
            )


def converted(value: Any, hint: Any, key: str) -> Any:
    """`value` as plain Python of the type `hint`. With a type not known here, it is left to its reader."""
    value = _typed(value, hint, key)
    _require_finite(value, key)
    return value


def _require_finite(value: Any, key: str) -> None:
    is_ceiling = key.endswith("limit") or key.rpartition(".")[2].startswith("max_")
    require(
        not isinstance(value, float) or isfinite(value) or (is_ceiling and value == inf),
        f"{key} must be a finite number, not {value}",
    )


def _typed(value: Any, hint: Any, key: str) -> Any:
    if hasattr(value, "tolist"):  # NumPy's and torch's numbers would name other random streams
        value = value.tolist()
    if hint == Sequence[float]:
        require(isinstance(value, list | tuple), f"{key} must be a list of numbers, not {value!r}")
        return [converted(item, float, f"{key}[{index}]") for index, item in enumerate(value)]
    kinds = [get_origin(kind) or kind for kind in (get_args(hint) if isinstance(hint, UnionType) else [hint])]
    if not all(kind in _WANTED for kind in kinds):
        return value
    for kind in sorted(kinds, key=lambda kind: not isinstance(value, kind)):
        with suppress(ValueError, OverflowError):
            return _as(kind, value, key)
    raise MempiError(f"{key}: Value {value!r} is not {' or '.join(_WANTED[kind] for kind in kinds)}")


def _as(kind: type, value: Any, key: str) -> Any:
    is_scalar = isinstance(value, str | Real)
    if kind is bool and str(value).lower() in _TRUTH:
        return _TRUTH[str(value).lower()]
    if kind is int and is_scalar and not isinstance(value, bool):
        exact = isinstance(value, Integral) or str(value).isdecimal()
        whole = int(value) if exact else int(float(value))
        if (exact or whole == float(value)) and (abs(whole) < 2**63 or key == "seed"):
            return whole
    if kind is float and is_scalar and not isinstance(value, bool):
        return float(value)
    if kind is str and (is_scalar or isinstance(value, PathLike)):
        return str(value)
    if kind in (dict, NoneType) and isinstance(value, kind):
        return value
    raise ValueError
