"""The two kinds of number that a C export computes with: float32, and int32_t."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from mempi_torch.deploy.export.c_syntax import MacroNames, float_literal
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.export.scales import TURN, as_ratio
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy


class Numbers(ABC):
    """marks: each sensor's edges or values. commands: each actuator's values. safe: its safe command.

    scales: the counts in one unit of each READING and each COMMAND, if they are integers.
    """

    kind: str  # names the template with its helpers
    c_type: str
    dtype: str
    marks: Sequence[Sequence[float]]
    commands: Sequence[Sequence[float]]
    safe: Sequence[float]
    scales: dict[str, list[float]] | None = None

    def __init__(self, policy: Policy, name: str) -> None:
        self.policy, self.name, self.upper = policy, name, name.upper()

    @abstractmethod
    def literal(self, number: float) -> str: ...

    @abstractmethod
    def load(self, address: str) -> str:
        """The number stored in a table at `address`."""

    @abstractmethod
    def period(self, seconds: float) -> str:
        """The name and the value of the macro that states the control period."""

    @abstractmethod
    def signal(self, k: int, sensor: Sensor, now: str, before: str | None) -> Iterator[str]:
        """Sets x to the signal of sensor `k`, or returns 0. before: the past reading of a change sensor."""

    @abstractmethod
    def index(self, count: int) -> Iterator[str]:
        """Sets bin to x, or returns 0 unless x is a whole number from 0 to count - 1."""

    @abstractmethod
    def is_outside(self, at: int, sensor: Sensor, low: float, high: float) -> str:
        """The condition that readings[at] is beyond its limits."""

    def label_values(self, values: Sequence[float]) -> list[str]:
        """Integer constants where the values allow it, so that they can be the cases of a switch."""
        whole = all(value == int(value) and abs(value) < 2**15 for value in values)
        return [f"({int(value) if whole else self.literal(value)})" for value in values]

    def scale_constants(self, kind: str, position: int, macro: str, names: MacroNames) -> Iterator[str]:
        yield from ()

    def array(self, numbers: Sequence[float] | Sequence[Sequence[float]]) -> np.ndarray:
        return np.array(numbers).astype(self.dtype)


class Floats(Numbers):
    kind, c_type, dtype = "float", "float", "<f4"

    def __init__(self, policy: Policy, name: str) -> None:
        super().__init__(policy, name)
        self.marks = [sensor.edges or sensor.values for sensor in policy.interface.sensors]
        self.commands = [actuator.values for actuator in policy.interface.actuators]
        self.safe = [actuator.safe or 0.0 for actuator in policy.interface.actuators]

    def literal(self, number: float) -> str:
        return float_literal(number)

    def load(self, address: str) -> str:
        return f"{self.upper}_LOAD(float, {address})"

    def period(self, seconds: float) -> str:
        return f"{self.upper}_TIME_STEP {float_literal(seconds)}"

    def signal(self, k: int, sensor: Sensor, now: str, before: str | None) -> Iterator[str]:
        signal = now if before is None else f"{self.name}_rounded({now} - {before})"
        if sensor.wrap is not None:
            low, period = float_literal(sensor.wrap[0]), float_literal(sensor.period)
            signal = f"{self.name}_wrap({signal}, {low}, {period})"
        yield f"x = {signal};"
        test = f"!{self.name}_is_finite" if sensor.is_learned else f"{self.name}_is_nan"
        yield f"if ({test}(x)) return 0;"

    def index(self, count: int) -> Iterator[str]:
        yield f"if (x < 0.0f || x > {float_literal(count - 1)}) return 0;"
        yield f"bin = ({self.name}_index)x;"
        yield "if (x != (float)bin) return 0;"

    def is_outside(self, at: int, sensor: Sensor, low: float, high: float) -> str:
        x, lowest, highest = f"readings[{at}]", float_literal(low), float_literal(high)
        if sensor.wrap is None:
            return f"!{self.name}_is_nan({x}) && ({x} < {lowest} || {x} > {highest})"
        return f"{self.name}_wrap({x}, {lowest}, {float_literal(sensor.period)}) > {highest}"


class Integers(Numbers):
    kind, c_type, dtype = "integer", "int32_t", "<i4"

    def __init__(self, rounded: Rounded, name: str) -> None:
        super().__init__(rounded.policy, name)
        self.rounded = rounded
        self.marks, self.commands, self.safe = rounded.marks, rounded.commands, rounded.safe
        self.scales = {"READING": rounded.reading_scales, "COMMAND": rounded.command_scales}

    def literal(self, number: float) -> str:
        return str(int(number))

    def load(self, address: str) -> str:
        return f"(int32_t){self.upper}_LOAD(dword, {address})"

    def period(self, seconds: float) -> str:
        return f"{self.upper}_TIME_STEP_US {round(seconds * 1e6)}UL"

    def signal(self, k: int, sensor: Sensor, now: str, before: str | None) -> Iterator[str]:
        if sensor.wrap is not None:
            turned = (
                f"(uint16_t){now}" if before is None else f"(uint16_t)((uint16_t){now} - (uint16_t){before})"
            )
            yield f"x = {self.name}_wrap({turned}, {self.rounded.lows[k]});"
        else:
            yield f"x = {now};" if before is None else f"x = {self.name}_change({now}, {before});"

    def index(self, count: int) -> Iterator[str]:
        yield f"if (x < 0 || x > {count - 1}) return 0;"
        yield f"bin = ({self.name}_index)x;"

    def is_outside(self, at: int, sensor: Sensor, low: float, high: float) -> str:
        x, (lowest, highest) = f"readings[{at}]", self.rounded.envelope[at]
        if sensor.wrap is None:
            return f"{x} < {lowest} || {x} > {highest}"
        return f"{self.name}_wrap((uint16_t){x}, {lowest}) > {highest}"

    def scale_constants(self, kind: str, position: int, macro: str, names: MacroNames) -> Iterator[str]:
        assert self.scales is not None
        ratio = as_ratio(self.scales[kind][position])
        is_angle = kind == "READING" and self.policy.interface.inputs[position].wrap is not None
        note = f" /* {TURN} counts in a turn */" if is_angle else ""
        yield f"#define {names.claim(macro, 'SCALE_NUM')} {ratio.numerator}L{note}"
        yield f"#define {names.claim(macro, 'SCALE_DEN')} {ratio.denominator}L"
