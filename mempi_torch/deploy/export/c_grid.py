"""The C that looks up a grid of bins, with its stages and memory."""

from collections.abc import Iterator

from mempi_torch.deploy.export.c_numbers import Numbers
from mempi_torch.deploy.export.c_parts import Parts
from mempi_torch.deploy.export.c_syntax import Array, flash_kind, unsigned, unsigned_type
from mempi_torch.deploy.export.layout import distinct_rows, stage_after_last
from mempi_torch.policy.declarations.sensors import Sensor


class GridParts(Parts):
    def __init__(self, numbers: Numbers) -> None:
        super().__init__(numbers)
        self.rows, self.row_of_stage = distinct_rows(self.policy)
        self.stage_after_last = stage_after_last(self.policy)
        self.finishes = self.stage_after_last == self.stages
        self.counts_stages = self.stages > 1 or self.finishes
        self.shares_rows = 1 < len(self.rows) < self.stages
        self.remembers = self.interface.memory_values > 1
        self.index_type = unsigned_type(self.interface.columns - 1)

    def _counters(self) -> Iterator[str]:
        if self.remembers:
            yield f"{self.name}_index memory;"
        if self.counts_stages:
            yield f"{self._stage_type()} stage;"

    def _stage_type(self) -> str:
        return unsigned_type(max(self.stages - 1, self.stage_after_last))

    def _tables(self) -> Iterator[Array]:
        if self.shares_rows:
            yield Array("Stages that act alike share a row", "row_of_stage", unsigned(self.row_of_stage))
        choices = self.interface.memory_choices
        entry = f"action * {choices} + next memory" if choices > 1 else "The action"
        column = f"observation * {self.interface.memory_values} + memory" if self.remembers else "observation"
        yield Array(f"{entry}, by [row][{column}]", "table", self.rows)

    def _sense(self, k: int, sensor: Sensor) -> Iterator[str]:
        yield from self._bin(k, sensor)
        yield f"joint = {self.as_index}(joint * {sensor.bins}u + bin);"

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
            yield self._command(k, digit)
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
