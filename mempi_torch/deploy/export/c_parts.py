"""The lines of C that every table needs: its interface, readings, faults and safe commands."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from mempi_torch.deploy.export.c_numbers import Numbers
from mempi_torch.deploy.export.c_syntax import Array, MacroNames, string_literal
from mempi_torch.deploy.export.layout import history_depths, reading_positions, template_sections
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import limited_readings


class Parts(ABC):
    """The parts of policy.h.template that depend on the policy, each as lines of C."""

    index_type: str

    def __init__(self, numbers: Numbers) -> None:
        self.numbers, self.policy, self.name, self.upper = (
            numbers,
            numbers.policy,
            numbers.name,
            numbers.upper,
        )
        self.interface, self.stages = self.policy.interface, len(self.policy.table)
        self.depths = history_depths(self.interface)
        self.as_index = f"({self.name}_index)"
        self.fields: dict[str, str] = {}  # what only this kind of table has in the templates
        self.sections = template_sections(self.policy)

    @abstractmethod
    def step(self) -> Iterator[str]: ...

    @abstractmethod
    def _tables(self) -> Iterator[Array]: ...

    @abstractmethod
    def _sense(self, k: int, sensor: Sensor) -> Iterator[str]:
        """Adds x, the signal of sensor `k`, to the observation, or returns 0."""

    def _counters(self) -> Iterator[str]:
        yield from ()

    def drives(self) -> Iterator[str]:
        """Sets what drives the filters in this step."""
        yield from ()

    def applied(self) -> Iterator[str]:
        yield "(void)state; /* this table does not remember its commands */"
        yield "(void)commands;"

    def constants(self) -> Iterator[str]:
        sensors = zip(self.interface.sensors, self.numbers.marks, strict=True)
        values = [marks for sensor, marks in sensors if sensor.change_of is None]
        yield from self._port_constants("READING", self.interface.inputs, values)
        yield from self._port_constants("COMMAND", self.interface.actuators, self.numbers.commands)
        yield f"#define {self.upper}_STAGES {self.stages}"
        if (seconds := self.policy.time_step) is not None:
            yield f"#define {self.numbers.period(seconds)} /* the control period: {seconds:g} s */"

    def port_macros(self, kind: str, names: MacroNames) -> list[str]:
        """The macros with the two lists of texts, and then the one with each port's position."""
        ports = self.interface.inputs if kind == "READING" else self.interface.actuators
        texts = ["NAMES", "UNITS", *(port.name for port in ports)]
        return [names.claim(f"{self.upper}_{kind}", text) for text in texts]

    def _port_constants(
        self, kind: str, ports: Sequence[Sensor | Actuator], values: Sequence[Sequence[float]]
    ) -> Iterator[str]:
        names = MacroNames()
        macros = self.port_macros(kind, names)
        yield f"#define {self.upper}_{kind}S {len(ports)}"
        for macro, texts in zip(macros, ([p.name for p in ports], [p.unit for p in ports]), strict=False):
            yield f"#define {macro} {{{', '.join(map(string_literal, texts))}}}"
        yield f"/* Positions in {kind.lower()}s[], and the values that any labels stand for. */"
        for position, (port, macro) in enumerate(zip(ports, macros[2:], strict=True)):
            unit = f" in {string_literal(port.unit)}" if port.unit else ""
            yield f"#define {macro} {position} /* {string_literal(port.name)}{unit} */"
            yield from self.numbers.scale_constants(kind, position, macro, names)
            meanings = self.numbers.label_values(values[position] or range(len(port.labels)))
            for label, value in zip(port.labels, meanings, strict=False):
                yield f"#define {names.claim(f'{macro}_IS', label)} {value} /* {string_literal(label)} */"
        yield ""

    def state(self) -> Iterator[str]:
        number = self.numbers.c_type
        for position, depth in self.depths.items():
            yield f"{number} past_{position}[{depth}]; /* of readings[{position}], newest first */"
        yield from self._counters()
        if self.depths:
            yield "uint8_t has_past;"
        yield f"uint8_t status; /* the {self.name}_status of the last step */"

    def arrays(self) -> Iterator[Array]:
        numbers = self.numbers
        for k, sensor in enumerate(self.interface.sensors):
            if numbers.marks[k]:
                comment = f"The {'bin edges' if sensor.edges else 'values'} of {string_literal(sensor.name)}"
                yield Array(comment, f"sensor_{k}", numbers.array(numbers.marks[k]))
        for k, actuator in enumerate(self.interface.actuators):
            comment = f"The values of {string_literal(actuator.name)}"
            yield Array(comment, f"actuator_{k}", numbers.array(numbers.commands[k]))
        yield from self._tables()

    def observe(self) -> Iterator[str]:
        if self.depths:
            yield "int k;"
        yield "if (!readings) return 0;"
        if self.depths:
            yield "if (!state->has_past) { /* before the first step, the first reading is assumed */"
            for at, depth in self.depths.items():
                yield f"    for (k = 0; k < {depth}; ++k) state->past_{at}[k] = readings[{at}];"
            yield "}"
        else:
            yield "(void)state;"
        for k, at in enumerate(reading_positions(self.interface)):
            sensor = self.interface.sensors[k]
            before = None if sensor.change_of is None else f"state->past_{at}[{sensor.lag - 1}]"
            yield ""
            yield f"/* {string_literal(sensor.name)} */"
            yield from self.numbers.signal(k, sensor, f"readings[{at}]", before)
            yield from self._sense(k, sensor)
        if self.depths:
            yield ""
            for at, depth in self.depths.items():
                if depth > 1:
                    yield f"for (k = {depth - 1}; k > 0; --k) state->past_{at}[k] = state->past_{at}[k - 1];"
                yield f"state->past_{at}[0] = readings[{at}];"
            yield "state->has_past = 1;"

    def outside(self) -> Iterator[str]:
        limited = limited_readings(self.policy.envelope, self.interface.inputs)
        yield "if (!readings) return 0;" if limited else "(void)readings; /* this policy has no envelope */"
        for at, sensor, low, high in limited:
            yield f"/* {string_literal(sensor.name)}, from {low:.4g} to {high:.4g} */"
            yield f"if ({self.numbers.is_outside(at, sensor, low, high)}) return {at + 1};"

    def _bin(self, k: int, sensor: Sensor) -> Iterator[str]:
        array = f"{self.name}_sensor_{k}"
        if sensor.count is None:
            yield f"bin = {self.name}_bin(x, {array}, {len(sensor.edges)}u);" if sensor.edges else "bin = 0;"
        elif sensor.values:
            yield f"bin = {self.name}_bin(x, {array} + 1, {sensor.count - 1}u);"
            yield f"if (x != {self.numbers.load(f'&{array}[bin]')}) return 0;"
        else:
            yield from self.numbers.index(sensor.count)

    def _command(self, k: int, index: str) -> str:
        return f"commands[{k}] = {self.numbers.load(f'&{self.name}_actuator_{k}[{index}]')};"

    def stop(self) -> Iterator[str]:
        for k, safe in enumerate(self.numbers.safe):
            yield f"commands[{k}] = {self.numbers.literal(safe)};"
        if self.depths:
            yield "state->has_past = 0;"
