"""What a controller does in one step, worked out once. Each export only prints it.

The plan is a short program in a subset of Python, with straight-line code for the policy's own sensors and
memory. `print(Plan(policy).program)` shows it. It may use:

- assignments, `if` without `else`, `for` over a `range`, and `return`;
- arithmetic, comparisons, conditional expressions, and casts such as `float(bin)`;
- arrays, made by `[None] * length` or `[0] * length`, of which a helper may fill a slice;
- the fields of `state`, which are all 0 after a reset;
- names that start with an underscore: its own functions, its tables, the statuses, and the helpers that each
  target supplies, which arithmetic.py lists.
"""

import ast
from collections.abc import Iterable, Iterator
from functools import cached_property
from textwrap import indent
from typing import Any, NamedTuple

import numpy as np

from mempi_torch.deploy.export.arithmetic import Floats, Integers, Table
from mempi_torch.deploy.export.c_syntax import string_literal, unsigned, unsigned_type
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.policy.declarations.features import features_of
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import limited_readings
from mempi_torch.policy.table import Policy

STATUSES = ("ok", "fault", "finished")  # numbered in this order in C and in ONNX


class Field(NamedTuple):
    """One thing that the controller remembers: a number, or with a `length` an array."""

    name: str
    type: str
    comment: str
    length: int = 0

    def zeros(self) -> Any:
        return [0] * self.length if self.length else 0


class Plan:
    """The step of a policy in float32, or of a rounded policy in integers.

    program: the source of `_step(state, readings, commands)`, `_applied(state, sent)` and what they call.
    state, tables: what the program remembers, and its constant arrays.
    types: the C type of each of its variables, or of an array's elements.
    filtered_commands: by name, the position of each actuator whose commands drive a filter.
    limits: for each reading with an envelope, its position, a comment, and the condition that it is outside.
    """

    def __init__(self, source: Policy | Rounded) -> None:
        numbers = Integers(source) if isinstance(source, Rounded) else Floats(source)
        self.numbers: Floats | Integers = numbers
        self.policy, self.interface = policy, interface = numbers.policy, numbers.policy.interface
        self.state: list[Field] = []
        self.tables = list(numbers.tables())
        self._features = features_of(interface.sensors) if policy.tree else []
        self._filtered_readings = self._filtered("change", [s.name for s in interface.inputs])
        self.filtered_commands = self._filtered("command", [a.name for a in interface.actuators])
        largest = max(s.bins for s in interface.sensors) if policy.tree else interface.columns
        self.types = {"features": numbers.feature_type, "is_good": "int"}
        self.types |= dict.fromkeys(["x", "drives"], numbers.type)
        self.types |= dict.fromkeys(["action", "entries"], "unsigned")
        self.types |= dict.fromkeys(["bin", "joint", "observation"], unsigned_type(largest - 1))
        self.types["k"] = unsigned_type(max(sensor.lag for sensor in interface.sensors))
        # Each of these gives the lines of one function, and adds the state and the tables that it needs.
        functions = [self._observe(), self._filter(), self._applied(), self._stop(), self._step()]
        self.program = "\n\n\n".join(filter(None, map(_function, functions)))
        self.limits = [
            (at, f"{string_literal(s.name)}, from {low:.4g} to {high:.4g}", numbers.is_outside(at, s))
            for at, s, low, high in limited_readings(policy.envelope, interface.inputs)
        ]

    @cached_property
    def functions(self) -> list[ast.FunctionDef]:
        """The program's syntax trees. A function comes after those that it calls."""
        return [node for node in ast.parse(self.program).body if isinstance(node, ast.FunctionDef)]

    def _filtered(self, kind: str, names: list[str]) -> dict[str, int]:
        """The position of each of `names` that has a filter of this kind."""
        used = {one.of for one in self.interface.filters if one.kind == kind}
        return {name: position for position, name in enumerate(names) if name in used}

    def _observe(self) -> Iterator[str]:
        interface, is_learned = self.interface, self.interface.is_learned
        yield f"def _observe(state, readings, {'features' if is_learned else 'observation'}):"
        yield f'"""Sets {"the features" if is_learned else "the joint bin"}, or returns 0 at a fault."""'
        yield "if readings is None: return 0"
        depths: dict[int, int] = {}  # how many past values the change sensors need of each reading
        for sensor, at in zip(interface.sensors, interface.reading_positions, strict=True):
            if sensor.change_of is not None:
                depths[at] = max(depths.get(at, 0), sensor.lag)
        if depths:
            self.state.append(Field("has_past", "uint8_t", "0 after a reset or a fault"))
            yield "# Before the first step, the first reading is assumed."
            yield "if state.has_past == 0:"
        for at, depth in depths.items():
            comment = f"of readings[{at}], newest first"
            self.state.append(Field(f"past_{at}", self.numbers.type, comment, depth))
            yield f"    for k in range({depth}): state.past_{at}[k] = readings[{at}]"

        for k, (sensor, at) in enumerate(zip(interface.sensors, interface.reading_positions, strict=True)):
            before = None if sensor.change_of is None else f"state.past_{at}[{sensor.lag - 1}]"
            yield f"\n# {string_literal(sensor.name)}"
            yield from self.numbers.signal(k, sensor, f"readings[{at}]", before)
            if not sensor.is_learned:
                yield from self._bin(k, sensor)
            if not is_learned:
                yield f"joint = joint * {sensor.bins} + bin" if k else "joint = bin"
            for place, feature in enumerate(self._features):
                if feature.sensor == k and feature.kind != "cosine":
                    yield self.numbers.feature(place, feature, sensor)

        yield ""
        for at, depth in depths.items():
            if depth > 1:
                yield f"for k in range({depth - 1}, 0, -1): state.past_{at}[k] = state.past_{at}[k - 1]"
            yield f"state.past_{at}[0] = readings[{at}]"
        if depths:
            yield "state.has_past = 1"
        if not is_learned:
            yield "observation[0] = joint"
        yield "return 1"

    def _bin(self, k: int, sensor: Sensor) -> Iterator[str]:
        """Sets `bin` from the signal `x`. A discrete sensor's signal must be one of its values."""
        if sensor.count is None:
            yield f"bin = _bin(x, _sensor_{k}, {len(sensor.edges)})" if sensor.edges else "bin = 0"
        elif sensor.values:
            yield f"bin = _bin(x, _sensor_{k}[1:], {sensor.count - 1})"
            yield f"if x != _sensor_{k}[bin]: return 0"
        else:
            first, last = map(self.numbers.literal, (0, sensor.count - 1))
            yield f"if x < {first} or x > {last}: return 0"
            yield "bin = int(x)"
            if isinstance(self.numbers, Floats):
                yield "if x != float(bin): return 0"

    def _filter(self) -> Iterator[str]:
        """Each filtered reading and command gives one drive, and a table says which filters it drives."""
        numbers, filters = self.numbers, self.interface.filters
        if not filters:
            return
        readings, commands = self._filtered_readings, self.filtered_commands
        sources = [("change", name) for name in readings] + [("command", name) for name in commands]
        rows = [(sources.index((one.kind, one.of)), one.shift) for one in filters]
        self.tables += numbers.filter_tables(np.array(rows))
        self.state.append(Field("has_previous", "uint8_t", "0 until the first good reading"))
        yield "def _filter(state, readings, is_good, features):"
        yield '"""Advances the filters, and sets their features. At a fault, no reading has changed."""'
        yield f"drives = [{numbers.literal(0)}] * {len(sources)}"
        yield "if is_good != 0:"
        for k, at in enumerate(readings.values()):
            sensor, before = self.interface.inputs[at], f"state.previous[{k}]"
            yield f"    # {string_literal(sensor.name)}"
            yield f"    x = {numbers.filtered_reading(sensor, f'readings[{at}]')}"
            yield "    if state.has_previous != 0:"
            yield f"        drives[{k}] = {numbers.change_since(sensor, before)}"
            yield f"    {before} = x"
        yield "    state.has_previous = 1"
        for k in range(len(commands)):
            yield f"drives[{len(readings) + k}] = state.applied[{k}]"
        yield f"features[{len(self._features)}:] = _advance(state.filters, drives)"
        arrays = [
            Field("previous", numbers.type, "the filtered readings, when they were last good", len(readings)),
            Field("filters", numbers.type, "their values", len(filters)),
            Field("applied", numbers.type, "the filtered commands, less the safe ones", len(commands)),
        ]
        self.state += [array for array in arrays if array.length]

    def _applied(self) -> Iterator[str]:
        yield "def _applied(state, sent):"
        yield '"""Notes the commands that the robot got, if any filters follow them."""'
        for k, at in enumerate(self.filtered_commands.values()):
            yield f"state.applied[{k}] = {self.numbers.drive_of_command(at)}"

    def _stop(self) -> Iterator[str]:
        yield "def _stop(state, status, commands):"
        yield '"""Gives the safe commands. The memory is kept, and change sensors start again."""'
        for k, safe in enumerate(self.numbers.safe):
            yield f"commands[{k}] = {self.numbers.literal(safe)}"
        if any(sensor.change_of for sensor in self.interface.sensors):
            yield "state.has_past = 0"
        yield from self._finish("status")

    def _finish(self, status: str) -> Iterator[str]:
        if self.filtered_commands:
            yield "_applied(state, commands)"
        yield f"state.status = {status}"
        yield f"return {status}"

    def _step(self) -> Iterator[str]:
        yield "def _step(state, readings, commands):"
        yield '"""Sets the commands for these readings, and returns the status."""'
        yield from self._walk_trees() if self.interface.is_learned else self._look_up_grid()
        self.state.append(Field("status", "uint8_t", "that of the last step"))
        yield from self._finish("_OK")

    def _walk_trees(self) -> Iterator[str]:
        actuators = len(self.interface.actuators)
        yield f"features = [None] * {len(self._features) + len(self.interface.filters)}"
        yield f"entries = [None] * {actuators}"
        yield "is_good = _observe(state, readings, features)"
        if self.interface.filters:
            yield "_filter(state, readings, is_good, features)"
        yield "if is_good == 0: return _stop(state, _FAULT, commands)\n"
        yield f"entries[0:{actuators}] = _walk(features)"
        for k in range(actuators):
            yield from self.numbers.command(k, f"entries[{k}]")

    def _look_up_grid(self) -> Iterator[str]:
        interface, stages = self.interface, len(self.policy.table)
        yield "observation = [None] * 1"
        yield from self._count_stage(stages)
        yield "if _observe(state, readings, observation) == 0: return _stop(state, _FAULT, commands)\n"

        rows, row_of_stage = _distinct_rows(self.policy)
        row, column, meaning = "stage" if len(rows) > 1 else "0", "observation[0]", "The action"
        if 1 < len(rows) < stages:
            self.tables.append(Table("Stages that act alike share a row", "row_of_stage", row_of_stage))
            row = "_row_of_stage[stage]"
        if interface.memory_values > 1:
            self.state.append(Field("memory", self.types["observation"], f"{interface.memory.kind} memory"))
            column += f" * {interface.memory_values} + state.memory"
        if interface.memory_choices > 1:
            meaning = f"action * {interface.memory_choices} + next memory"
        self.tables.append(Table(f"{meaning}, by [row][{column}]", "table", rows))
        yield f"action = _table[{row}, {column}]"
        yield from self._remember()
        for k in range(len(interface.actuators) - 1, 0, -1):
            yield from self.numbers.command(k, f"action % {len(interface.actuators[k].values)}")
            yield f"action = action // {len(interface.actuators[k].values)}"
        yield from self.numbers.command(0, "action")

    def _count_stage(self, stages: int) -> Iterator[str]:
        """A counter that reaches `stages` stays there, and the controller has finished."""
        after_last = self.policy.row_at(stages)
        if stages == 1 and after_last is not None:
            return
        self.types["stage"] = unsigned_type(stages if after_last is None else stages - 1)
        self.state.append(Field("stage", self.types["stage"], "that of the next step"))
        yield "stage = state.stage"
        if after_last is None:
            yield f"if stage == {stages}: return _stop(state, _FINISHED, commands)"
            yield "state.stage = stage + 1"
        else:
            yield f"state.stage = {after_last} if stage == {stages - 1} else stage + 1"

    def _remember(self) -> Iterator[str]:
        interface = self.interface
        if interface.memory_choices > 1:
            yield f"state.memory = action % {interface.memory_choices}"
            yield f"action = action // {interface.memory_choices}"
        elif interface.memory_values > 1:
            base, newest = interface.window_base, "observation[0]"
            if interface.memory.actions:
                newest += f" * {interface.actions} + action"
            yield "# The oldest step leaves the window first, so that the sum cannot overflow."
            yield f"state.memory = state.memory % {interface.memory_values // base} * {base} + {newest} + 1"


def _function(lines: Iterable[str]) -> str:
    """All but the first line, indented under it."""
    head, newline, body = "\n".join(lines).partition("\n")
    return head + newline + indent(body, "    ")


def _distinct_rows(policy: Policy) -> tuple[np.ndarray, np.ndarray]:
    """The table with each repeated row stored once, and the row of each stage."""
    table = policy.table.cpu().numpy().astype(np.min_scalar_type(policy.interface.entries - 1), order="C")
    numbers: dict[bytes, int] = {}
    row_of_stage = [numbers.setdefault(row.tobytes(), len(numbers)) for row in table]
    _, first_stages = np.unique(row_of_stage, return_index=True)
    return table[first_stages], unsigned(row_of_stage)
