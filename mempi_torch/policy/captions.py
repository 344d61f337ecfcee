"""Words for a policy's axes, bins and entries, shared by `mempi show` and the pictures."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.features import features_of
from mempi_torch.policy.declarations.filters import Filter
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor


def printable(text: str, limit: int = 60) -> str:
    """At most `limit` characters on one line. One that could steer a terminal is spelled as an escape."""
    spelled = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: limit + 1])
    return spelled if len(spelled) <= limit else spelled[: limit - 3] + "..."


def port_title(port: Sensor | Actuator) -> str:
    return f"{printable(port.name)} [{printable(port.unit)}]" if port.unit else printable(port.name)


def command_name(name: str, readings: Collection[str]) -> str:
    """An actuator's name in print and in a log. A joint's encoder and its motor are both called after it."""
    while name in readings:
        name += "_command"
    return name


def named_apart(actuators: Sequence[Actuator], sensors: Sequence[Sensor]) -> list[Actuator]:
    """Copies that have their `command_name`."""
    readings = {sensor.name for sensor in sensors}
    return [replace(actuator, name=command_name(actuator.name, readings)) for actuator in actuators]


def feature_names(interface: Interface) -> list[str]:
    names = []
    for kind, k, which in features_of(interface.sensors):
        sensor = interface.sensors[k]
        if kind == "is":
            names.append(f"({sensor.name} is {sensor.describe_bin(which)})")
        else:
            names.append(sensor.name if kind == "value" else f"{kind}({sensor.name})")
    return names + [filter_name(one, interface) for one in interface.filters]


def filter_name(one: Filter, interface: Interface) -> str:
    """With its time constant in steps, as in change(tilt, 8)."""
    if one.kind == "change":
        return f"change({one.of}, {2**one.shift})"
    return f"mean({command_name(one.of, {sensor.name for sensor in interface.sensors})}, {2**one.shift})"


class Axis(NamedTuple):
    """One digit of a table's column index, or of its entries. `caption` names each of its `size` values."""

    title: str
    size: int
    caption: Callable[[int], str]


def column_axes(interface: Interface) -> list[Axis]:
    """The digits of a column index, most significant first, without those that have one value."""
    axes = [Axis(port_title(s), s.bins, partial(_caption, s.describe_bin)) for s in interface.sensors]
    if interface.memory.kind == "window":
        for age in range(interface.memory.size - 1, 0, -1):
            title = f"{age} step{'s' if age > 1 else ''} ago"
            axes.append(Axis(title, interface.window_base, partial(_past_step, interface)))
    else:
        axes.append(Axis("memory", interface.memory_values, str))
    return [axis for axis in axes if axis.size > 1] or axes[:1]


def entry_axes(interface: Interface) -> list[Axis]:
    """The digits of a table entry: each actuator, and then any learned memory."""
    axes = [
        Axis(port_title(a), len(a.values), partial(_caption, a.describe_value))
        for a in named_apart(interface.actuators, interface.sensors)
    ]
    if interface.memory_choices > 1:
        axes.append(Axis("next memory", interface.memory_choices, str))
    return axes


def split_axes(axes: list[Axis]) -> tuple[list[Axis], list[Axis]]:
    """The leading and the trailing axes, cut where a map of them comes out nearest to square."""
    sizes = [axis.size for axis in axes]
    cut = min(range(1, len(axes)), key=lambda k: max(prod(sizes[:k]), prod(sizes[k:])), default=1)
    return axes[:cut], axes[cut:]


def digits_of(index: int, sizes: list[int]) -> list[int]:
    """`index` as a mixed-radix number, most significant digit first."""
    digits = []
    for size in reversed(sizes):
        index, digit = divmod(index, size)
        digits.append(digit)
    return digits[::-1]


def captions_of(index: int, axes: list[Axis]) -> list[str]:
    digits = digits_of(index, [axis.size for axis in axes])
    return [axis.caption(digit) for axis, digit in zip(axes, digits, strict=True)]


def _caption(describe: Callable[[int], str], index: int) -> str:
    return printable(describe(index))


def _past_step(interface: Interface, code: int) -> str:
    if code == 0:
        return "before the start"
    actuators = interface.actuators if interface.memory.actions else ()
    sizes = [sensor.bins for sensor in interface.sensors] + [len(actuator.values) for actuator in actuators]
    digits = iter(digits_of(code - 1, sizes))
    observation = ", ".join(sensor.describe_bin(next(digits)) for sensor in interface.sensors)
    action = ", ".join(actuator.describe_value(next(digits)) for actuator in actuators)
    return printable(f"{observation}; did {action}" if actuators else observation)


def margins_comment(training: Mapping[str, Any], prefix: str) -> str:
    """The margins that a run measured, as further lines of a comment in C or Python. Empty without them."""
    words = training.get("margins")
    if not isinstance(words, Mapping):
        return ""
    lines = ["", "Margins in simulation. A tenth of the return is lost beyond any one of these:"]
    lines += [f"    {name!s:<7}{text}" for name, text in words.items()]
    # Names and units are the user's, so only letters that end no comment and no string are kept.
    return "".join(
        "\n" + (prefix + re.sub(r"[^\w .,:()%^/+-]", "_", line, flags=re.ASCII)).rstrip() for line in lines
    )
