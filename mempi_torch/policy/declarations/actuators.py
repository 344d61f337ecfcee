"""How an action index becomes a physical command."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mempi_torch.policy.declarations.sensors import finite_numbers
from mempi_torch.runtime.errors import require


@dataclass(frozen=True)
class Actuator:
    """An output and the values that it can be commanded to.

    labels: a name for each value. The Python export returns these in place of the numbers.
    safe: the command after a faulty reading. Default: the value nearest 0. With labels it must be
        one of `values`; without, it can be any number.
    """

    name: str
    values: Sequence[float]
    unit: str = ""
    labels: Sequence[str] = ()
    safe: float | None = None

    def __post_init__(self) -> None:
        where = f"actuator {self.name!r}"
        require(isinstance(self.name, str) and self.name != "", f"{where}: the name must be text")
        require(isinstance(self.unit, str), f"{where}: the unit must be text")
        values = finite_numbers(self.values, f"{where}: values")
        require(len(values) > 0 and len(set(values)) == len(values), f"{where}: give different values")
        require(not isinstance(self.labels, str), f"{where}: labels must be a list, not one text")
        labels = tuple(str(label) for label in self.labels)
        require(
            len(set(labels)) == len(labels) and len(labels) in (0, len(values)),
            f"{where}: give {len(values)} different labels",
        )
        safe = min(values, key=abs) if self.safe is None else finite_numbers([self.safe], f"{where}: safe")[0]
        require(not labels or safe in values, f"{where}: safe must be one of its values")
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "labels", labels)
        object.__setattr__(self, "safe", safe)

    @classmethod
    def discrete(cls, name: str, choices: int | Sequence[str]) -> Actuator:
        """A command that is an index: give how many there are, or their labels."""
        if isinstance(choices, int):
            return cls(name, range(choices))
        return cls(name, range(len(choices)), labels=choices)

    def command(self, index: int) -> float | str:
        """What a controller gives for the value at `index`: its label, if it has one."""
        return (self.labels or self.values)[index]

    @property
    def safe_command(self) -> float | str:
        assert self.safe is not None
        return self.command(self.values.index(self.safe)) if self.labels else self.safe

    def number(self, command: float | str) -> float:
        """A command or its label, as a number."""
        if isinstance(command, str):
            require(command in self.labels, f"actuator {self.name!r} has no label {command!r}")
            return self.values[self.labels.index(command)]
        return finite_numbers([command], f"the command of {self.name!r}")[0]

    def describe_value(self, index: int) -> str:
        return self.labels[index] if self.labels else f"{self.values[index]:g}"
