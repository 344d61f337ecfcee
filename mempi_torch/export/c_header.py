"""The controller as one C99 header, with straight-line code for its own sensors and memory."""

import zlib
from collections.abc import Iterable, Iterator, Sequence

from mempi_torch.declarations.actuators import Actuator
from mempi_torch.declarations.sensors import Sensor
from mempi_torch.export.c_syntax import (
    MacroNames,
    flash_kind,
    float_list,
    float_literal,
    integer_rows,
    string_literal,
    unsigned_type,
)
from mempi_torch.export.layout import distinct_rows, history_depths, reading_positions, stage_after_last
from mempi_torch.export.templates import fill_template
from mempi_torch.policy.table import Policy


def c_header(policy: Policy, name: str) -> list[bytes]:
    header = _Header(policy, name)
    parts = {
        "constants": "\n".join(header.constants()).strip(),
        "state": _indented(header.state()),
        "arrays": "\n\n".join(header.arrays()),
        "observe": _indented(header.observe()),
        "stop": _indented(header.stop()),
        "step": _indented(header.step()),
    }
    checksum = zlib.crc32("".join([name, *parts.values()]).encode())
    text = fill_template(
        __package__,
        "policy.h",
        name=name,
        NAME=header.upper,
        guard=f"{header.upper}_H_{checksum:08X}",
        index_type=unsigned_type(policy.interface.columns - 1),
        table_bytes=header.rows.nbytes,
        **parts,
    )
    return [text.encode()]


def _indented(lines: Iterable[str]) -> str:
    return "\n".join(f"    {line}".rstrip() for line in lines)


def _label_values(values: Sequence[float]) -> list[str]:
    """Integer constants where the values allow it, so that they can be the cases of a switch."""
    whole = all(value == int(value) and abs(value) < 2**15 for value in values)
    return [f"({int(value) if whole else float_literal(value)})" for value in values]


class _Header:
    """The parts of policy.h.template that depend on the policy, each as lines of C."""

    def __init__(self, policy: Policy, name: str) -> None:
        self.name, self.upper = name, name.upper()
        self.interface, self.time_step = policy.interface, policy.time_step
        self.rows, self.row_of_stage = distinct_rows(policy)
        self.stages = len(policy.table)
        self.stage_after_last = stage_after_last(policy)
        self.finishes = self.stage_after_last == self.stages
        self.counts_stages = self.stages > 1 or self.finishes
        self.shares_rows = 1 < len(self.rows) < self.stages
        self.remembers = self.interface.memory_values > 1
        self.depths = history_depths(self.interface)
        self.as_index = f"({name}_index)"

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
        if self.remembers:
            yield f"{self.name}_index memory;"
        if self.counts_stages:
            yield f"{self._stage_type()} stage;"
        if self.depths:
            yield "uint8_t has_past;"
        yield f"uint8_t status; /* the {self.name}_status of the last step */"

    def _stage_type(self) -> str:
        return unsigned_type(max(self.stages - 1, self.stage_after_last))

    def arrays(self) -> Iterator[str]:
        for k, sensor in enumerate(self.interface.sensors):
            if numbers := sensor.edges or sensor.values:
                what = "bin edges" if sensor.edges else "values"
                comment = f"The {what} of {string_literal(sensor.name)}"
                yield self._array(comment, "float", f"sensor_{k}[{len(numbers)}]", float_list(numbers))
        for k, actuator in enumerate(self.interface.actuators):
            comment, values = f"The values of {string_literal(actuator.name)}", actuator.values
            yield self._array(comment, "float", f"actuator_{k}[{len(values)}]", float_list(values))
        if self.shares_rows:
            yield self._array(
                "Stages that act alike share a row",
                unsigned_type(len(self.rows) - 1),
                f"row_of_stage[{self.stages}]",
                integer_rows([self.row_of_stage])[0],
            )
        choices = self.interface.memory_choices
        entry = f"action * {choices} + next memory" if choices > 1 else "The action"
        column = f"observation * {self.interface.memory_values} + memory" if self.remembers else "observation"
        yield self._array(
            f"{entry}, by [row][{column}]",
            unsigned_type(self.interface.entries - 1),
            f"table[{len(self.rows)}][{self.interface.columns}]",
            ",\n".join(f"  {{\n{row}\n  }}" for row in integer_rows(self.rows)),
        )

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
            yield from self._bin(sensor, position, f"{self.name}_sensor_{k}")
            yield f"joint = {self.as_index}(joint * {sensor.bins}u + bin);"
        if self.depths:
            yield ""
            for at, depth in self.depths.items():
                if depth > 1:
                    yield f"for (k = {depth - 1}; k > 0; --k) state->past_{at}[k] = state->past_{at}[k - 1];"
                yield f"state->past_{at}[0] = readings[{at}];"
            yield "state->has_past = 1;"

    def _bin(self, sensor: Sensor, position: int, array: str) -> Iterator[str]:
        signal = f"readings[{position}]"
        if sensor.change_of is not None:
            signal = f"{self.name}_rounded({signal} - state->past_{position}[{sensor.lag - 1}])"
        if sensor.wrap is not None:
            low, period = float_literal(sensor.wrap[0]), float_literal(sensor.period)
            signal = f"{self.name}_wrap({signal}, {low}, {period})"
        yield f"x = {signal};"
        yield f"if ({self.name}_is_nan(x)) return 0;"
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

    def step(self) -> Iterator[str]:
        interface, stop = self.interface, f"return {self.name}_stop(state, {self.upper}_{{}}, commands);"
        yield f"{self.name}_index observation;"
        yield "unsigned action;"
        if self.counts_stages:
            yield f"const {self._stage_type()} stage = state->stage;"
            if self.finishes:
                yield f"if (stage == {self.stages}u) {stop.format('FINISHED')}"
            following = f"stage == {self.stages - 1}u ? {self.stage_after_last}u : stage + 1u"
            yield f"state->stage = ({self._stage_type()})({following});"
        yield f"if (!{self.name}_observe(state, readings, &observation)) {stop.format('FAULT')}"
        yield ""
        row = "stage" if len(self.rows) > 1 else "0"
        if self.shares_rows:
            row = f"{self.upper}_LOAD({flash_kind(len(self.rows) - 1)}, &{self.name}_row_of_stage[stage])"
        column = (
            f"observation * {interface.memory_values}u + state->memory" if self.remembers else "observation"
        )
        cell = f"&{self.name}_table[{row}][{column}]"
        yield f"action = {self.upper}_LOAD({flash_kind(interface.entries - 1)}, {cell});"
        if self.remembers:
            yield from self._remember()
        for k, actuator in reversed(list(enumerate(interface.actuators))):
            digit = f"action % {len(actuator.values)}u" if k else "action"
            yield f"commands[{k}] = {self.upper}_LOAD(float, &{self.name}_actuator_{k}[{digit}]);"
            if k:
                yield f"action = (unsigned)(action / {len(actuator.values)}u);"

    def _remember(self) -> Iterator[str]:
        interface = self.interface
        if interface.memory.kind == "learned":
            yield f"state->memory = {self.as_index}(action % {interface.memory_choices}u);"
            yield f"action = (unsigned)(action / {interface.memory_choices}u);"
            return
        base = interface.window_base
        newest = f"observation * {interface.actions}u + action" if interface.memory.actions else "observation"
        yield "/* The oldest step leaves the window first, so that the sum cannot overflow. */"
        kept = f"state->memory % {interface.memory_values // base}u"
        yield f"state->memory = {self.as_index}({kept} * {base}u + {newest} + 1u);"
