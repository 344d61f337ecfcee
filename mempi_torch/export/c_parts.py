"""The lines of C that every table needs: its interface, readings, faults and safe commands."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from mempi_torch.declarations.actuators import Actuator
from mempi_torch.declarations.sensors import Sensor
from mempi_torch.export.c_syntax import MacroNames, float_list, float_literal, string_literal
from mempi_torch.export.layout import history_depths, reading_positions
from mempi_torch.policy.table import Policy


def _label_values(values: Sequence[float]) -> list[str]:
    """Integer constants where the values allow it, so that they can be the cases of a switch."""
    whole = all(value == int(value) and abs(value) < 2**15 for value in values)
    return [f"({int(value) if whole else float_literal(value)})" for value in values]


class Parts(ABC):
    """The parts of policy.h.template that depend on the policy, each as lines of C."""

    index_type: str
    table_bytes: int  # of the largest array

    def __init__(self, policy: Policy, name: str) -> None:
        self.name, self.upper = name, name.upper()
        self.interface, self.time_step = policy.interface, policy.time_step
        self.stages = len(policy.table)
        self.depths = history_depths(self.interface)
        self.as_index = f"({name}_index)"
        self.fields: dict[str, str] = {}  # what only this kind of table has in the template

    @abstractmethod
    def step(self) -> Iterator[str]: ...

    @abstractmethod
    def _tables(self) -> Iterator[str]: ...

    @abstractmethod
    def _sense(self, k: int, sensor: Sensor, position: int) -> Iterator[str]:
        """Adds sensor `k` to the observation, or returns 0."""

    def _counters(self) -> Iterator[str]:
        yield from ()

    def constants(self) -> Iterator[str]:
        yield from self._port_constants("READING", self.interface.inputs)
        yield from self._port_constants("COMMAND", self.interface.actuators)
        yield f"#define {self.upper}_STAGES {self.stages}"
        if self.time_step is not None:
            period = float_literal(self.time_step)
            yield f"#define {self.upper}_TIME_STEP {period} /* the control period: {self.time_step:g} s */"

    def _port_constants(self, kind: str, ports: Sequence[Sensor | Actuator]) -> Iterator[str]:
        prefix = f"{self.upper}_{kind}"
        names = MacroNames()
        yield f"#define {prefix}S {len(ports)}"
        for field, texts in (("NAMES", [p.name for p in ports]), ("UNITS", [p.unit for p in ports])):
            yield f"#define {names.claim(prefix, field)} {{{', '.join(map(string_literal, texts))}}}"
        yield f"/* Positions in {kind.lower()}s[], and the values that any labels stand for. */"
        macros = [names.claim(prefix, port.name) for port in ports]
        for position, (port, macro) in enumerate(zip(ports, macros, strict=True)):
            unit = f" in {string_literal(port.unit)}" if port.unit else ""
            yield f"#define {macro} {position} /* {string_literal(port.name)}{unit} */"
            values = _label_values(port.values or range(len(port.labels)))
            for label, value in zip(port.labels, values, strict=False):
                yield f"#define {names.claim(f'{macro}_IS', label)} {value} /* {string_literal(label)} */"
        yield ""

    def state(self) -> Iterator[str]:
        for position, depth in self.depths.items():
            yield f"float past_{position}[{depth}]; /* of readings[{position}], newest first */"
        yield from self._counters()
        if self.depths:
            yield "uint8_t has_past;"
        yield f"uint8_t status; /* the {self.name}_status of the last step */"

    def arrays(self) -> Iterator[str]:
        for k, sensor in enumerate(self.interface.sensors):
            if numbers := sensor.edges or sensor.values:
                what = "bin edges" if sensor.edges else "values"
                comment = f"The {what} of {string_literal(sensor.name)}"
                yield self._array(comment, "float", f"sensor_{k}[{len(numbers)}]", float_list(numbers))
        for k, actuator in enumerate(self.interface.actuators):
            comment, values = f"The values of {string_literal(actuator.name)}", actuator.values
            yield self._array(comment, "float", f"actuator_{k}[{len(values)}]", float_list(values))
        yield from self._tables()

    def _array(self, comment: str, element: str, declarator: str, body: str) -> str:
        declaration = f"static const {element} {self.name}_{declarator} {self.upper}_IN_FLASH"
        return f"/* {comment} */\n{declaration} = {{\n{body}\n}};"

    def observe(self) -> Iterator[str]:
        if self.depths:
            yield "int k;"
            yield "if (!state->has_past) { /* before the first step, the first reading is assumed */"
            for at, depth in self.depths.items():
                yield f"    for (k = 0; k < {depth}; ++k) state->past_{at}[k] = readings[{at}];"
            yield "}"
        else:
            yield "(void)state;"
        for k, position in enumerate(reading_positions(self.interface)):
            sensor = self.interface.sensors[k]
            yield ""
            yield f"/* {string_literal(sensor.name)} */"
            yield from self._sense(k, sensor, position)
        if self.depths:
            yield ""
            for at, depth in self.depths.items():
                if depth > 1:
                    yield f"for (k = {depth - 1}; k > 0; --k) state->past_{at}[k] = state->past_{at}[k - 1];"
                yield f"state->past_{at}[0] = readings[{at}];"
            yield "state->has_past = 1;"

    def _signal(self, sensor: Sensor, position: int) -> Iterator[str]:
        signal = f"readings[{position}]"
        if sensor.change_of is not None:
            signal = f"{self.name}_rounded({signal} - state->past_{position}[{sensor.lag - 1}])"
        if sensor.wrap is not None:
            low, period = float_literal(sensor.wrap[0]), float_literal(sensor.period)
            signal = f"{self.name}_wrap({signal}, {low}, {period})"
        yield f"x = {signal};"
        test = f"!{self.name}_is_finite" if sensor.is_learned else f"{self.name}_is_nan"
        yield f"if ({test}(x)) return 0;"

    def _bin(self, k: int, sensor: Sensor) -> Iterator[str]:
        array = f"{self.name}_sensor_{k}"
        if sensor.count is None:
            yield f"bin = {self.name}_bin(x, {array}, {len(sensor.edges)}u);" if sensor.edges else "bin = 0;"
        elif sensor.values:
            yield f"bin = {self.name}_bin(x, {array} + 1, {sensor.count - 1}u);"
            yield f"if (x != {self.upper}_LOAD(float, &{array}[bin])) return 0;"
        else:
            yield f"if (x < 0.0f || x > {float_literal(sensor.count - 1)}) return 0;"
            yield f"bin = {self.as_index}x;"
            yield "if (x != (float)bin) return 0;"

    def stop(self) -> Iterator[str]:
        for k, actuator in enumerate(self.interface.actuators):
            yield f"commands[{k}] = {float_literal(actuator.safe or 0.0)};"
        if self.depths:
            yield "state->has_past = 0;"
