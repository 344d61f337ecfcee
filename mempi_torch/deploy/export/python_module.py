"""The controller as one Python file that needs only the standard library."""

from collections.abc import Sequence
from itertools import product, starmap

import numpy as np

from mempi_torch.deploy.export.layout import (
    distinct_rows,
    filter_sources,
    reading_positions,
    stage_after_last,
    template_sections,
)
from mempi_torch.policy.captions import filter_name
from mempi_torch.policy.controller import safe_command
from mempi_torch.policy.declarations.features import features_of, half_turns
from mempi_torch.policy.declarations.filters import LARGEST_CHANGE
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import limited_readings
from mempi_torch.policy.table import Policy
from mempi_torch.policy.tree import Tree
from mempi_torch.runtime.templates import fill_template

# The 40 characters from "0" on need no escape in a bytes literal, so a table takes as many bytes in
# the file as in memory, and MicroPython can leave a frozen one in flash.
_BASE = 40
# MicroPython needs room for a second copy of the literal that it is reading, so blocks are small.
_SPLITS_IN_A_BLOCK, _NUMBERS_IN_A_BLOCK = 16, 1000


def python_module(policy: Policy, name: str) -> list[bytes]:
    interface = policy.interface
    sensors = zip(interface.sensors, reading_positions(interface), strict=True)
    text = fill_template(
        __package__,
        "policy.py",
        policy.tree is not None,
        *template_sections(policy),
        name=name,
        time_step=policy.time_step,
        readings=ascii(tuple((sensor.name, sensor.unit) for sensor in interface.inputs)),
        commands=ascii(tuple((actuator.name, actuator.unit) for actuator in interface.actuators)),
        safe_commands=ascii(tuple(map(safe_command, interface.actuators))),
        labels=ascii(
            tuple(dict(zip(s.labels, s.values or range(s.bins), strict=False)) for s in interface.inputs)
        ),
        sensors="\n".join(_sensor(sensor, position) for sensor, position in sensors),
        envelope="".join(starmap(_limits, limited_readings(policy.envelope, interface.inputs))),
        longest_lag=max(sensor.lag if sensor.change_of else 0 for sensor in interface.sensors),
        **(_grid_fields(policy) if policy.tree is None else _tree_fields(policy, policy.tree)),
    )
    return [text.encode()]


def _grid_fields(policy: Policy) -> dict[str, object]:
    interface = policy.interface
    rows, row_of_stage = distinct_rows(policy)
    digits = next(count for count in range(1, 64) if _BASE**count >= interface.entries)
    packed = max(count for count in range(1, 6) if interface.entries**count <= _BASE**digits)
    cells = np.pad(rows.ravel(), (0, -rows.size % packed))
    numbers = sum((cells[k::packed] * interface.entries**k for k in range(1, packed)), cells[::packed])
    spelling = np.arange(interface.entries**packed)[:, None] // _BASE ** np.arange(digits)[::-1] % _BASE
    text = (spelling + ord("0")).astype(np.uint8).take(numbers, axis=0).tobytes().decode()
    width, has_shared_rows = digits * _NUMBERS_IN_A_BLOCK, len(rows) < len(row_of_stage)
    return {
        "actions": ascii(tuple(product(*(a.labels or a.values for a in interface.actuators)))),
        "memory_values": interface.memory_values,
        "memory_choices": interface.memory_choices,
        "window_base": interface.window_base if interface.memory.kind == "window" else 0,
        "window_holds_actions": bool(interface.memory.actions),
        "row_of_stage": tuple(row_of_stage) if has_shared_rows else f"range({len(rows)})",
        "stage_after_last": stage_after_last(policy),
        "base": _BASE,
        "digits": digits,
        "packed": packed,
        "entries": interface.entries,
        "columns": interface.columns,
        "numbers_in_a_block": _NUMBERS_IN_A_BLOCK,
        "blocks": "\n".join(f'    b"{text[k : k + width]}",' for k in range(0, len(text), width)),
    }


def _tree_fields(policy: Policy, tree: Tree) -> dict[str, object]:
    sensors, actuators = policy.interface.sensors, policy.interface.actuators
    features = ["None"] * len(sensors)
    for kind, k, _ in features_of(sensors):
        features[k] = _float32(half_turns(sensors[k])) if kind in ("sine", "cosine") else f'"{kind}"'
    nodes = [*range(tree.splits), *(-1 - entry for entry in policy.table[0].tolist())]
    numbers = np.column_stack([tree.weights.cpu().numpy(), tree.thresholds.cpu().numpy()]).astype("<f4")
    links = np.array(nodes, "<i4")[tree.children.cpu().numpy()]
    splits = np.hstack([numbers.view("<i4"), links])
    blocks = (splits[k : k + _SPLITS_IN_A_BLOCK] for k in range(0, len(splits), _SPLITS_IN_A_BLOCK))
    roots = zip(tree.roots.tolist(), actuators, strict=True)
    return {
        "features": f"({', '.join(features)},)",
        "split": f"<{numbers.shape[1]}f2i",
        "split_bytes": 4 * splits.shape[1],
        "splits_in_a_block": _SPLITS_IN_A_BLOCK,
        "blocks": "\n".join(f"    {block.tobytes()!r}," for block in blocks),
        "trees": ascii(tuple((nodes[root], a.labels or a.values) for root, a in roots)),
        **_filter_fields(policy.interface),
    }


def _filter_fields(interface: Interface) -> dict[str, object]:
    sources, lines = filter_sources(interface), []
    for position in sources.readings:
        sensor = interface.inputs[position]
        wrap = _float32([sensor.wrap[0], sensor.period]) if sensor.wrap else None
        lines.append(f"    ({position}, {wrap}),")
    for position in sources.actuators:
        actuator = interface.actuators[position]
        labels = ascii(dict(zip(actuator.labels, actuator.values, strict=False)))
        lines.append(f"    ({position}, {_float32([actuator.safe or 0.0])}[0], {labels}),")
    filters = zip(sources.of_filter, interface.filters, strict=True)
    return {
        "filtered_readings": "\n".join(lines[: len(sources.readings)]),
        "filtered_commands": "\n".join(lines[len(sources.readings) :]),
        "filters": "\n".join(f"    ({k}, {2**one.shift}),  # {filter_name(one)!a}" for k, one in filters),
        "largest_change": _float32([LARGEST_CHANGE]),
    }


def _float32(numbers: Sequence[float]) -> str:
    patterns = np.array(numbers, np.float32).view(np.uint32).tolist()
    # One list, since MicroPython cannot make a call with more than 255 arguments.
    return f"_float32([{', '.join(f'0x{bits:08X}' for bits in patterns)}])"


def _limits(position: int, sensor: Sensor, low: float, high: float) -> str:
    numbers = _float32([low, high, sensor.period if sensor.wrap else 0])
    return f"\n    ({position}, {numbers}),  # {low:.4g} to {high:.4g}"


def _sensor(sensor: Sensor, position: int) -> str:
    comment = ascii(sensor.name)
    for field in ("edges", "wrap", "values"):
        if numbers := getattr(sensor, field):
            comment += f"; {field} {', '.join(f'{number:g}' for number in numbers)}"
    fields = (
        position,
        sensor.lag if sensor.change_of else 0,
        sensor.bins,
        _float32(sensor.edges) if sensor.count is None else None,
        _float32([sensor.wrap[0], sensor.period]) if sensor.wrap else None,
        _float32(sensor.values) if sensor.values else None,
    )
    return f"    # {comment}\n    ({', '.join(map(str, fields))}),"
