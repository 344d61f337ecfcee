"""The controller as one C99 header: macros for its interface, its tables, and its plan as functions."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from mempi_torch.deploy.export.c_printer import CPrinter
from mempi_torch.deploy.export.c_syntax import (
    MacroNames,
    array_definition,
    flash_kind,
    float_literal,
    string_literal,
    unsigned_type,
)
from mempi_torch.deploy.export.c_trees import PackedTrees, float_trees, integer_trees
from mempi_torch.deploy.export.plan import Plan
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.export.scales import TURN, as_ratio
from mempi_torch.policy.captions import filter_name, margins_comment
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.templates import fill_template


def c_header(source: Policy | Rounded, name: str) -> list[bytes]:
    return [Header(source, name).text().encode()]


def table_bytes(policy: Policy) -> int:
    """Of all the constant arrays in the header. Its code comes on top, and depends on the compiler."""
    return sum(table.values.nbytes for table in Header(policy, "policy").tables)


class Header:
    """tables: all of its constant arrays. fields: the names that every C template uses."""

    def __init__(self, source: Policy | Rounded, name: str) -> None:
        self.plan, self._name, self._upper = Plan(source), name, name.upper()
        self.printer = CPrinter(self.plan, name)
        self.rounded = source if isinstance(source, Rounded) else None
        self.fields = {"name": name, "NAME": self._upper, "number": self.plan.numbers.type}
        self._trees, policy = PackedTrees([], {}), self.plan.policy
        if tree := policy.tree:
            rounded = self.rounded
            self._trees = integer_trees(rounded, tree, name) if rounded else float_trees(policy, tree, name)
        self.tables = [
            table._replace(values=table.values.astype("<f4")) if table.values.dtype.kind == "f" else table
            for table in self.plan.tables + self._trees.tables
        ]

    def text(self) -> str:
        plan, kind = self.plan, self.plan.numbers.kind
        sections = ["filters"] * bool(plan.interface.filters) + [kind, *self._trees.sections]
        fields = self.fields | self._trees.fields | {"index_type": plan.types["bin"]}
        if plan.policy.tree:
            fields["counter_type"] = unsigned_type(plan.policy.tree.weights.shape[1])
        for _, _, rows in (table for table in self.tables if table.name == "filters"):
            fields |= {"filter_type": f"{rows.dtype.name}_t", "filter_kind": flash_kind(rows.dtype)}
        helpers = fill_template(__package__, f"{kind}.h", plan.interface.is_learned, *sections, **fields)
        parts = {
            "constants": "\n".join(self._constants()),
            "state": "\n".join(self._state()),
            "tables": "\n\n".join(array_definition(self._name, *table) for table in self.tables),
            "helpers": helpers.strip(),
            "outside": "\n".join(f"    {line}" for line in self._outside()),
            "functions": "\n\n".join(map(self.printer.function, plan.functions)),
        }
        checksum = zlib.crc32("".join([self._name, *parts.values()]).encode())
        fields["margins"] = margins_comment(plan.policy.training, " * ")
        fields["guard"] = f"{self._upper}_H_{checksum:08X}"
        fields["table_bytes"] = max(table.values.nbytes for table in self.tables)
        return fill_template(__package__, "policy.h", plan.interface.is_learned, *sections, **fields, **parts)

    def _state(self) -> Iterator[str]:
        """The narrow fields come last, so that they need no padding."""
        for name, type, comment, length in sorted(self.plan.state, key=lambda field: field.type == "uint8_t"):
            yield f"    {type} {name}{f'[{length}]' if length else ''}; /* {comment} */"

    def _outside(self) -> Iterator[str]:
        limits = self.plan.limits
        yield "if (!readings) return 0;" if limits else "(void)readings; /* this policy has no envelope */"
        for at, comment, condition in limits:
            yield f"/* {comment} */"
            yield f"if ({self.printer.expression(condition)}) return {at + 1};"

    def _constants(self) -> Iterator[str]:
        policy, interface, numbers = self.plan.policy, self.plan.interface, self.plan.numbers
        marks = [own for s, own in zip(interface.sensors, numbers.marks, strict=True) if s.change_of is None]
        yield from self._port_constants("READING", interface.inputs, marks)
        yield from self._port_constants("COMMAND", interface.actuators, numbers.commands)
        yield f"#define {self._upper}_STAGES {len(policy.table)}"
        if (seconds := policy.time_step) is not None:
            period = f"_US {round(seconds * 1e6)}UL" if self.rounded else f" {float_literal(seconds)}"
            yield f"#define {self._upper}_TIME_STEP{period} /* the control period: {seconds:g} s */"
        if tree := policy.tree:
            yield f"#define {self._upper}_FEATURES {tree.weights.shape[1]} /* that a split weighs */"
        if interface.filters:
            yield f"#define {self._upper}_FILTERS {len(interface.filters)} /* the last of them: */"
            yield from (
                f"/*     {string_literal(filter_name(one, interface))} */" for one in interface.filters
            )

    def port_macros(
        self, kind: str, ports: Sequence[Sensor | Actuator], names: MacroNames
    ) -> list[tuple[int, str]]:
        """(position, macro) for each port, once the macros with the two lists of texts have their names."""
        claimed = names.claim_each(
            f"{self._upper}_{kind}", ["NAMES", "UNITS", *(port.name for port in ports)]
        )
        return [(k - 2, macro) for k, macro in claimed[2:]]

    def _port_constants(
        self, kind: str, ports: Sequence[Sensor | Actuator], values: Sequence[np.ndarray]
    ) -> Iterator[str]:
        yield f"#define {self._upper}_{kind}S {len(ports)}"
        for title, texts in (("NAMES", [p.name for p in ports]), ("UNITS", [p.unit for p in ports])):
            yield f"#define {self._upper}_{kind}_{title} {{{', '.join(map(string_literal, texts))}}}"
        yield f"/* Positions in {kind.lower()}s[], and the values that any labels stand for. */"
        for position, macro in self.port_macros(kind, ports, names := MacroNames()):
            port = ports[position]
            unit = f" in {string_literal(port.unit)}" if port.unit else ""
            yield f"#define {macro} {position} /* {string_literal(port.name)}{unit} */"
            if self.rounded:
                scales = self.rounded.reading_scales if kind == "READING" else self.rounded.command_scales
                ratio = as_ratio(scales[position])
                note = f" /* {TURN} counts in a turn */" if isinstance(port, Sensor) and port.wrap else ""
                yield f"#define {names.claim(macro, 'SCALE_NUM')} {ratio.numerator}L{note}"
                yield f"#define {names.claim(macro, 'SCALE_DEN')} {ratio.denominator}L"
            # Integer constants where the values allow it, so that they can be the cases of a switch.
            meanings = values[position].tolist() or range(len(port.labels))
            is_whole = self.rounded or all(value == int(value) and abs(value) < 2**15 for value in meanings)
            for k, constant in names.claim_each(f"{macro}_IS", port.labels):
                literal = int(meanings[k]) if is_whole else float_literal(meanings[k])
                yield f"#define {constant} ({literal}) /* {string_literal(port.labels[k])} */"
        yield ""
