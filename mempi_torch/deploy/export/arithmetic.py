"""The lines of a plan that depend on the kind of number: float32, or int32_t counts.

They call these helpers, which each target supplies in its own way:

- `_bin(x, edges, count)`: how many of the edges are at or below x.
- `_wrap(x, low, ...)`: the angle in the turn that starts at `low`.
- `_arcs(x, ...)`: the `sine` and the `cosine` feature of an angle.
- `_advance(filters, drives)`: moves the filters on by one step, and gives their features.
- `_walk(features)`: for each actuator, the table's entry in the cell that its tree leads to.
- For floats only, `_rounded`, `_clip`, `_is_nan` and `_is_finite`; see float.h.template.
- For integers only, `_change`, `_code`, `_signed` and `_shifted_down`; see integer.h.template.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mempi_torch.deploy.export.c_syntax import string_literal, unsigned
from mempi_torch.deploy.export.rounding import Rounded, bin_step
from mempi_torch.deploy.export.scales import USUAL_COUNTS
from mempi_torch.policy.declarations.features import Feature, half_turns
from mempi_torch.policy.declarations.filters import LARGEST_CHANGE
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy


class Table(NamedTuple):
    """A constant array of one or two dimensions. Only the Python export keeps float64 as it is."""

    comment: str
    name: str
    values: np.ndarray


class _Numbers:
    """marks: each sensor's edges or values. commands: each actuator's values. safe: its safe command."""

    policy: Policy
    marks: Sequence[np.ndarray]
    commands: Sequence[np.ndarray]
    safe: Sequence[float]

    def tables(self) -> Iterator[Table]:
        for k, sensor in enumerate(self.policy.interface.sensors):
            if len(self.marks[k]):
                comment = f"The {'bin edges' if sensor.edges else 'values'} of {string_literal(sensor.name)}"
                yield Table(comment, f"sensor_{k}", self.marks[k])
        for k, actuator in enumerate(self.policy.interface.actuators):
            yield Table(f"The values of {string_literal(actuator.name)}", f"actuator_{k}", self.commands[k])

    def command(self, k: int, entry: str) -> Iterator[str]:
        """Sets commands[k] from the table's entry, as `Tree.commands` does."""
        yield f"commands[{k}] = _actuator_{k}[{entry}]"


class Floats(_Numbers):
    """Training rounds each operation to float32, and so does `_rounded`."""

    kind, type, feature_type = "float", "float", "float"  # the kind names the C template with its helpers

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.marks = [np.array(sensor.edges or sensor.values, "<f4") for sensor in policy.interface.sensors]
        self.commands = [np.array(actuator.values) for actuator in policy.interface.actuators]
        self.safe = [actuator.safe or 0.0 for actuator in policy.interface.actuators]

    def literal(self, number: float) -> str:
        return repr(float(np.float32(number)))

    def _wrapped(self, sensor: Sensor, x: str, low: float | None = None) -> str:
        if sensor.wrap is None:
            return x
        start = self.literal(sensor.wrap[0] if low is None else low)
        return f"_wrap({x}, {start}, {self.literal(sensor.period)})"

    def signal(self, k: int, sensor: Sensor, now: str, before: str | None) -> Iterator[str]:
        """Sets x to the signal of sensor `k`, or returns 0. before: the past reading of a change sensor."""
        yield f"x = {self._wrapped(sensor, now if before is None else f'_rounded({now} - {before})')}"
        yield f"if {'not _is_finite' if sensor.is_learned else '_is_nan'}(x): return 0"

    def feature(self, at: int, feature: Feature, sensor: Sensor) -> str:
        """Sets features[at] from x or bin. A `sine` also sets its `cosine`."""
        if feature.kind == "sine":
            middle, scale = map(self.literal, half_turns(sensor))
            return f"features[{at}:{at + 2}] = _arcs(x, {middle}, {scale})"
        value = {"value": "x", "bin": "float(bin)", "is": f"1.0 if bin == {feature.which} else 0.0"}
        return f"features[{at}] = {value[feature.kind]}"

    def is_outside(self, at: int, sensor: Sensor) -> str:
        """The condition that readings[at] is beyond its envelope."""
        x, (low, high) = f"readings[{at}]", self.policy.envelope[at] or (0, 0)
        if sensor.wrap is None:
            return f"not _is_nan({x}) and ({x} < {self.literal(low)} or {x} > {self.literal(high)})"
        return f"{self._wrapped(sensor, x, low)} > {self.literal(high)}"

    def filtered_reading(self, sensor: Sensor, reading: str) -> str:
        """The reading as the state keeps it for the filters."""
        return self._wrapped(sensor, reading)

    def change_since(self, sensor: Sensor, before: str) -> str:
        """What drives a reading's filters: the change from `before` to x."""
        largest = self.literal(LARGEST_CHANGE)
        change = f"_clip(_rounded(x - {before}), -{largest}, {largest})"
        return self._wrapped(sensor, change, -sensor.period / 2) if sensor.wrap else change

    def drive_of_command(self, k: int) -> str:
        """What drives an actuator's filters: sent[k] less the safe command."""
        drive = f"_rounded(sent[{k}])"
        if self.safe[k]:
            drive = f"_rounded({drive} - {self.literal(self.safe[k])})"
        return f"{drive} if _is_finite(sent[{k}]) else 0.0"

    def filter_tables(self, rows: np.ndarray) -> Iterator[Table]:
        """What `_advance` reads. rows: for each filter, the index of its drive, and its shift."""
        is_command = [one.kind == "command" for one in self.policy.interface.filters]
        comment = "For each filter, the index of its drive, its shift, and 1 if it is a mean of commands"
        yield Table(comment, "filters", unsigned(np.column_stack([rows, is_command])))


class Integers(_Numbers):
    """The methods of `Floats`. An angle wraps as a uint16_t does, and a feature is a code from 0 to 65535."""

    kind, type, feature_type = "integer", "int32_t", "uint16_t"

    def __init__(self, rounded: Rounded) -> None:
        self.rounded, self.policy, self.safe = rounded, rounded.policy, rounded.safe
        self.marks = [np.array(marks, "<i4") for marks in rounded.marks]
        self.commands = [np.array(values, "<i4") for values in rounded.commands]

    def literal(self, number: float) -> str:
        return str(int(number))

    def signal(self, k: int, sensor: Sensor, now: str, before: str | None) -> Iterator[str]:
        if sensor.wrap is None:
            yield f"x = {now}" if before is None else f"x = _change({now}, {before})"
        else:
            turned = now if before is None else f"uint16_t({now}) - uint16_t({before})"
            yield f"x = _wrap(uint16_t({turned}), {self.rounded.lows[k]})"

    def feature(self, at: int, feature: Feature, sensor: Sensor) -> str:
        if feature.kind == "sine":
            return f"features[{at}:{at + 2}] = _arcs(uint16_t(x - {self.rounded.lows[feature.sensor]}))"
        if feature.kind == "value":
            low, shift = self.rounded.windows[feature.sensor]
            return f"features[{at}] = _code(x, {low}, {max(shift, 0)}, {max(-shift, 0)})"
        if feature.kind == "bin":
            return f"features[{at}] = bin * {bin_step(sensor)}"
        return f"features[{at}] = {USUAL_COUNTS} if bin == {feature.which} else 0"

    def is_outside(self, at: int, sensor: Sensor) -> str:
        x, (low, high) = f"readings[{at}]", self.rounded.envelope[at]
        return f"_wrap(uint16_t({x}), {low}) > {high}" if sensor.wrap else f"{x} < {low} or {x} > {high}"

    def filtered_reading(self, sensor: Sensor, reading: str) -> str:
        return reading

    def change_since(self, sensor: Sensor, before: str) -> str:
        if sensor.wrap is None:
            return f"_signed(uint32_t(x) - uint32_t({before}))"
        return f"_wrap(uint16_t(uint16_t(x) - uint16_t({before})), -32768)"

    def drive_of_command(self, k: int) -> str:
        safe, shift = self.safe[k], self.rounded.command_shifts[k]
        drive = f"_change(sent[{k}], {safe})" if safe else f"sent[{k}]"
        return f"_shifted_down({drive}, {shift})" if shift else drive

    def filter_tables(self, rows: np.ndarray) -> Iterator[Table]:
        gains = self.rounded.filter_gains
        comment = "For each filter, the index of its drive, its shift, and its drive's shift"
        yield Table(comment, "filters", unsigned(np.column_stack([rows, gains])))
        limits = np.array([2**31 - 1 >> gain for gain in gains], "<i4")
        yield Table("The largest drive that each filter can hold", "filter_limits", limits)
