"""An Arduino sketch: the user's three functions, the controller, and the loop that joins them."""

import re
import warnings
from binascii import crc_hqx
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil, floor
from numbers import Real
from pathlib import Path
from textwrap import wrap

import numpy as np

from mempi_torch.deploy.export.c_header import Header
from mempi_torch.deploy.export.c_syntax import MacroNames, array_definition, string_literal
from mempi_torch.deploy.export.integer_controller import IntegerController
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.export.trials import trial_readings
from mempi_torch.deploy.recording.telemetry import BAUD, CRC_START, FIRST_VERSION, Description
from mempi_torch.policy.captions import printable
from mempi_torch.policy.controller import Controller
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.templates import fill_template

_BAUDS = (BAUD, 500_000, 1_000_000)  # each of which a 16 MHz AVR can make
_BUSIEST = 0.7  # of a period, that a row may take on the wire
_WATCHDOG_MS = (120, 4000)  # two periods, but within these; the watchdog of an Uno R4 ends at 5.6 s
_FAULTS_US, _FEWEST_FAULTS = 100_000, 3  # a run of faults stops the robot once it is as long as both
_CASES, _FAILING_CASE = 16, 11
_READS = re.compile(rb"read_sensors\s*\(\s*(float|int32_t)\b")


def write_sketch(source: Policy | Rounded, folder: Path, period: float | None, baud: int | None) -> None:
    """Write the sketch that is named after `folder`. Its .ino and .ini files are the user's, and are kept."""
    name, header = folder.name, Header(source, folder.name)
    interface, numbers, description = header.plan.interface, header.plan.numbers, _description(header, period)
    baud = _baud(description, baud)
    warn_of_moving_safe_commands(header.plan.policy)
    fields = {**header.fields, "baud": baud}
    first = replace(description, format_version=FIRST_VERSION)
    telemetry = fill_template(
        __package__,
        "telemetry.h",
        description=_literal(description.line()),
        row_checksum=f"0x{description.checksum:04X}",
        first_description=_literal(first.line()),
        first_row_checksum=f"0x{first.checksum:04X}",
        **fields,
    )
    tables = {f"{name}_{table.name}": table.values.tobytes() for table in header.tables}
    draws = (
        f"    choice = below({len(values)}UL);\n"
        f"    drawn[{k}] = {header.printer.expression(f'_actuator_{k}[choice]')};"
        for k, values in enumerate(numbers.commands)
    )
    loop = fill_template(
        __package__,
        "loop.h",
        False,
        numbers.kind,
        period_us=description.period_us,
        safe=", ".join(header.printer.expression(numbers.literal(safe)) for safe in numbers.safe),
        board=fill_template(__package__, "board.h", **fields),
        telemetry=telemetry,
        watchdog_ms=int(np.clip(2 * description.period_us / 1000, *_WATCHDOG_MS)),
        most_faults=max(ceil(_FAULTS_US / description.period_us), _FEWEST_FAULTS),
        cases=array_definition(
            name, "Steps from a reset: readings, and then commands", "cases", _cases(header)
        ),
        failing_case=_FAILING_CASE,
        tables="\n".join(f"  crc = add_table(crc, {table}, sizeof {table});" for table in tables),
        crc_start=f"0x{CRC_START:04X}",
        table_checksum=f"0x{crc_hqx(b''.join(tables.values()), CRC_START):04X}",
        draws="\n".join(draws),
        dwell_count=max(sum(map(bool, header.plan.policy.dwell_limits)), 1),
        dwell_tests="\n".join(_dwell_tests(header)),
        **fields,
    )
    write_atomically(folder / f"{name}.h", header.text().encode())
    write_atomically(folder / f"{name}_loop.h", loop)
    if not (folder / "platformio.ini").exists():
        write_atomically(folder / "platformio.ini", fill_template(__package__, "platformio.ini", **fields))
    own = folder / f"{name}.ino"
    if not own.exists():
        unset = "INT32_MIN" if header.rounded else "NAN"
        readings = _port_lines(header, "READING", interface.inputs, f"readings[{{}}] = {unset};  //")
        commands = _port_lines(header, "COMMAND", interface.actuators, "// commands[{}] is")
        text = fill_template(
            __package__, "sketch.ino", False, numbers.kind, readings=readings, commands=commands, **fields
        )
        write_atomically(own, text)
    elif (kept := _READS.search(own.read_bytes())) and kept[1].decode() != numbers.type:
        warnings.warn(
            f"{own.name} is kept, but it reads {kept[1].decode()} and the headers take {numbers.type}; "
            "floats are in units and integers in counts, so rewrite it, or export under another name",
            stacklevel=2,
        )


def warn_of_moving_safe_commands(policy: Policy) -> None:
    """Without a 0 among its values, an actuator's default safe command may be full power."""
    for one in policy.interface.actuators:
        if one.safe and not one.labels and one.safe == min(one.values, key=abs):
            warnings.warn(
                f"{one.name!r} gets {one.safe:g} {one.unit}".rstrip() + " whenever the robot is stopped or a "
                "sensor fails, as that is its value nearest 0; if that moves it, give the Actuator safe=0",
                stacklevel=3,
            )


def _description(header: Header, period: float | None) -> Description:
    seconds, interface = header.plan.policy.time_step if period is None else period, header.plan.interface
    require(
        seconds is not None, "the policy's simulator declares no time_step; give the seconds with --period"
    )
    require(
        isinstance(seconds, Real) and 1e-4 <= seconds <= 2000,
        f"a sketch's period must be from 0.0001 to 2000 s, not {seconds}; set it with --period",
    )
    assert seconds is not None
    return Description(
        round(seconds * 1e6),
        [sensor.name for sensor in interface.inputs],
        [actuator.name for actuator in interface.actuators],
        header.rounded.reading_scales + header.rounded.command_scales if header.rounded else None,
    )


def _baud(description: Description, chosen: int | None) -> int:
    """By default, the slowest rate at which the rows fit with time to spare."""
    fitting = (baud for baud in _BAUDS if _share_on_the_wire(description, baud) <= _BUSIEST)
    baud = chosen or next(fitting, _BAUDS[-1])
    if _share_on_the_wire(description, baud) > 1:
        warnings.warn(f"with so short a period, `mempi record` will miss rows at --baud {baud}", stacklevel=3)
    elif not chosen and baud != BAUD:
        other = "; a CP2102 adapter cannot make that, so for one export with --baud 921600 or 500000"
        message = f"for so short a period, `mempi record` needs --baud {baud}"
        warnings.warn(message + other * (baud == _BAUDS[-1]), stacklevel=3)
    return baud


def _share_on_the_wire(description: Description, baud: int) -> float:
    return description.row_length * 10e6 / baud / description.period_us


def _literal(text: str) -> str:
    pieces = wrap(text, 60, replace_whitespace=False, drop_whitespace=False)
    return "\n".join(f"    {string_literal(piece)}" for piece in pieces)


def _dwell_tests(header: Header) -> Iterator[str]:
    """The lines of C that count a step against each dwell limit."""
    policy, rounded = header.plan.policy, header.rounded
    readings = len(policy.interface.inputs)
    limited = [(k, limit) for k, limit in enumerate(policy.dwell_limits) if limit]
    for counter, (k, (low, high, steps)) in enumerate(limited):
        if rounded:  # a count is beyond these just when its value is beyond the limit
            scale = (rounded.reading_scales + rounded.command_scales)[k]
            low, high = np.clip([low * scale, high * scale], 1 - 2**31, 2**31 - 1)
            low, high = ceil(low), floor(high)
        ends = ", ".join(header.printer.expression(header.plan.numbers.literal(end)) for end in (low, high))
        value = f"readings[{k}]" if k < readings else f"commands[{k - readings}]"
        most = f"(int32_t)({steps}L * ({header.fields['NAME']}_PATIENCE))"
        yield f"  // {string_literal(policy.interface.ports[k].name)}"
        yield f"  if (is_stuck(dwelt[{counter}], {value}, {ends}, {most})) return {k + 1};"


def _cases(header: Header) -> np.ndarray:
    """[cases, readings + commands], by the reference controllers. In one, the sensors fail."""
    policy, rows = header.plan.policy, []
    trials = trial_readings(policy, (_CASES,), np.random.default_rng(0)).astype(np.float32).tolist()
    if header.rounded:
        rounded = IntegerController(header.rounded)
        for k, counts in enumerate(map(rounded.counts, trials)):
            rows.append([*(counts or ()), *rounded.step_counts(None if k == _FAILING_CASE else counts)])
        return np.array(rows, "<i4")
    controller = Controller(policy)
    for k, readings in enumerate(trials):
        commands = controller.step([np.nan] * len(readings) if k == _FAILING_CASE else readings)
        rows.append([*readings, *map(Actuator.number, policy.interface.actuators, commands)])
    return np.array(rows, "<f4")


def _port_lines(header: Header, kind: str, ports: Sequence[Sensor | Actuator], form: str) -> str:
    """Each comment ends in a quote, so that no name can join the next line to it."""
    macros, lines = dict(header.port_macros(kind, ports, MacroNames())), []
    for position, port in enumerate(ports):
        unit = f' in "{printable(port.unit)}"' if port.unit else ""
        lines.append(f'  {form.format(macros[position])} "{printable(port.name)}"{unit}')
    return "\n".join(lines)
