"""Finding a sensor's or an actuator's column, from what the user wrote for it."""

import re
from collections.abc import Sequence
from math import isfinite
from typing import NamedTuple

from mempi_torch.sysid.logs.header import Header, tidy

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORMULA = re.compile(rf"(-?)(.+?)(?:\s*\*\s*(-?{_NUMBER}))?(?:\s*([-+])\s*({_NUMBER}))?", re.DOTALL)


class Signal(NamedTuple):
    """factor × the column + offset."""

    title: str
    factor: float = 1.0
    offset: float = 0.0

    def __str__(self) -> str:
        factor, offset = f" * {self.factor:g}", f" {'-' if self.offset < 0 else '+'} {abs(self.offset):g}"
        return self.title + factor * (self.factor != 1) + offset * (self.offset != 0)


def meanings(text: str) -> list[Signal]:
    """A title as it stands, and then as a formula such as `-alpha*0.01745+3.1416`."""
    if not (found := _FORMULA.fullmatch(text)):
        return [Signal(text)]
    minus, title, factor, sign, offset = found.groups("")
    formula = Signal(title, float(factor or 1) * (-1 if minus else 1), float(sign + offset or 0))
    return [Signal(text), *[formula] * (isfinite(formula.factor) and isfinite(formula.offset))]


def find_signal(header: Header, texts: Sequence[str]) -> tuple[int, Signal] | None:
    """The first of `texts` that the header has."""
    for signal in (signal for text in texts for signal in meanings(text)):
        # Titles match without regard to hyphens, which would swallow a minus sign.
        if signal.title.startswith("-") and signal.title not in map(tidy, header.cells):
            continue
        if (index := header.find(signal.title)) is not None:
            return index, signal._replace(title=tidy(header.cells[index]))
    return None
