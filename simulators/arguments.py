"""Range checks on a simulator's arguments. Each returns the number as a float."""

from collections.abc import Callable
from math import inf, nan
from typing import Any

from mempi_torch import MempiError


def positive(name: str, value: float) -> float:
    return _within(name, value, "above 0", lambda number: 0 < number < inf)


def not_negative(name: str, value: float) -> float:
    return _within(name, value, "of at least 0", lambda number: number >= 0)


def up_to(name: str, value: float, most: float) -> float:
    return _within(name, value, f"from 0 to {most:g}", lambda number: 0 <= number <= most)


def whole(name: str, value: int, most: int) -> int:
    return int(_within(name, value, f"that is whole, from 0 to {most}", range(most + 1).__contains__))


def _within(name: str, value: Any, wording: str, holds: Callable[[float], bool]) -> float:
    number = float(value) if hasattr(value, "__float__") else nan
    if not holds(number):
        raise MempiError(f"env.{name} must be a number {wording}, not {value!r}")
    return number
