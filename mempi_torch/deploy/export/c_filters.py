"""The C that keeps a policy's filters, with the helpers in float.h.template and integer.h.template."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from mempi_torch.deploy.export.c_numbers import Integers, Numbers
from mempi_torch.deploy.export.c_syntax import Array, float_literal, string_literal
from mempi_torch.deploy.export.layout import filter_sources
from mempi_torch.policy.declarations.sensors import Sensor


class FilterParts(ABC):
    """Each source gives one drive in a step, and a table says which filters it drives."""

    def __init__(self, numbers: Numbers) -> None:
        self.numbers, self.name, self.interface = numbers, numbers.name, numbers.policy.interface
        self.sources = filter_sources(self.interface)

    @abstractmethod
    def tables(self) -> Iterator[Array]: ...

    @abstractmethod
    def _reading(self, sensor: Sensor, reading: str) -> str:
        """The reading as the state keeps it."""

    @abstractmethod
    def _change(self, sensor: Sensor, before: str) -> str:
        """From `before` to x."""

    @abstractmethod
    def _command(self, k: int) -> str:
        """The drive of commands[k]."""

    def _table(self, comment: str, *more: list[int]) -> Array:
        rows = np.column_stack([self.sources.of_filter, [one.shift for one in self.interface.filters], *more])
        return Array(comment, "filters", rows.astype(np.min_scalar_type(rows.max())))

    def state(self) -> Iterator[str]:
        number, (readings, actuators, filters) = self.numbers.c_type, map(len, self.sources)
        yield f"{number} filters[{filters}];"
        if actuators:
            yield f"{number} applied[{actuators}]; /* the filtered commands, less the safe ones */"
        if readings:
            yield f"{number} previous[{readings}]; /* the filtered readings, when they were last good */"
            yield "uint8_t has_previous;"

    def drives(self) -> Iterator[str]:
        number, readings, actuators = self.numbers.c_type, self.sources.readings, self.sources.actuators
        yield f"{number} drives[{len(readings) + len(actuators)}] = {{0}};"
        if readings:
            yield "if (readings) {"
            yield f"    {number} x;"
            for k, position in enumerate(readings):
                sensor, before = self.interface.inputs[position], f"state->previous[{k}]"
                reading = self._reading(sensor, f"readings[{position}]")
                yield f"    x = {reading}; /* {string_literal(sensor.name)} */"
                yield f"    if (state->has_previous) drives[{k}] = {self._change(sensor, before)};"
                yield f"    {before} = x;"
            yield "    state->has_previous = 1;"
            yield "}"
        else:
            yield "(void)readings;"
        for k in range(len(actuators)):
            yield f"drives[{len(readings) + k}] = state->applied[{k}];"

    def applied(self) -> Iterator[str]:
        for k, position in enumerate(self.sources.actuators):
            yield f"state->applied[{k}] = {self._command(position)};"


class FloatFilterParts(FilterParts):
    def tables(self) -> Iterator[Array]:
        yield self._table("For each filter, the index of its drive, and its shift")

    def _reading(self, sensor: Sensor, reading: str) -> str:
        if sensor.wrap is None:
            return reading
        return f"{self.name}_wrap({reading}, {float_literal(sensor.wrap[0])}, {float_literal(sensor.period)})"

    def _change(self, sensor: Sensor, before: str) -> str:
        change = f"{self.name}_limited(x - {before})"
        if sensor.wrap is None:
            return change
        low, period = float_literal(-sensor.period / 2), float_literal(sensor.period)
        return f"{self.name}_wrap({change}, {low}, {period})"

    def _command(self, k: int) -> str:
        drive = f"commands[{k}] - ({float_literal(self.numbers.safe[k])})"
        return f"{self.name}_is_finite(commands[{k}]) ? {drive} : 0.0f"


class IntegerFilterParts(FilterParts):
    def __init__(self, numbers: Integers) -> None:
        super().__init__(numbers)
        self.rounded = numbers.rounded

    def tables(self) -> Iterator[Array]:
        gains = self.rounded.filter_gains
        yield self._table("For each filter, the index of its drive, its shift, and its drive's shift", gains)
        limits = self.numbers.array([2**31 - 1 >> gain for gain in gains])
        yield Array("The largest drive that each filter can hold", "filter_limits", limits)

    def _reading(self, sensor: Sensor, reading: str) -> str:
        return reading

    def _change(self, sensor: Sensor, before: str) -> str:
        if sensor.wrap is None:
            return f"{self.name}_signed((uint32_t)x - (uint32_t){before})"
        return f"{self.name}_wrap((uint16_t)((uint16_t)x - (uint16_t){before}), -32768)"

    def _command(self, k: int) -> str:
        safe, shift = self.rounded.safe[k], self.rounded.command_shifts[k]
        drive = f"{self.name}_change(commands[{k}], {safe})" if safe else f"commands[{k}]"
        return f"{self.name}_shifted_down({drive}, {shift})" if shift else drive
