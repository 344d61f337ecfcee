"""The policy as one rectangular CSV file: `setting` records, then a record for each split and each cell."""

from collections.abc import Iterator
from itertools import islice, pairwise, product, repeat
from typing import Any

import numpy as np
import torch

from mempi_torch.policy.captions import feature_names
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.storage import declarations_of
from mempi_torch.policy.table import Policy
from mempi_torch.policy.tree import Tree

_LINES_PER_WRITE = 10_000


def csv_table(policy: Policy, name: str) -> Iterator[bytes]:
    lines = _lines(policy, name)
    yield "\N{BYTE ORDER MARK}".encode()  # without it, Excel misreads accents
    while batch := list(islice(lines, _LINES_PER_WRITE)):
        yield ("\r\n".join(batch) + "\r\n").encode(errors="backslashreplace")


def _text(text: str) -> str:
    """Quoted, and behind an apostrophe unless it starts with a letter: a spreadsheet leaves that as text."""
    guarded = text if text == "" or text[0].isalpha() else f"'{text}"
    return '"' + guarded.replace('"', '""') + '"'


def _title(role: str, port: Sensor | Actuator) -> str:
    return _text(f"{role}: {port.name} [{port.unit}]" if port.unit else f"{role}: {port.name}")


def _grid_titles(interface: Interface) -> list[str]:
    titles = ["stage"]
    for k, sensor in enumerate(interface.sensors):
        roles = [f"sensor {k} from", f"sensor {k} below"] if sensor.count is None else [f"sensor {k}"]
        titles += [_title(role, sensor) for role in roles]
    titles.append("memory")
    titles += [_title(f"actuator {k}", actuator) for k, actuator in enumerate(interface.actuators)]
    return [*titles, "next memory", "seen"]


def _tree_titles(interface: Interface) -> list[str]:
    weights = [_text(f"weight {k}: {name}") for k, name in enumerate(feature_names(interface))]
    return ["node", "actuator", "depth", "command", "below", "at or above", "threshold", *weights]


def _lines(policy: Policy, name: str) -> Iterator[str]:
    interface = policy.interface
    titles = _grid_titles(interface) if policy.tree is None else _tree_titles(interface)
    yield ",".join(["record", "setting", "value", *titles])

    settings = {
        "name": name,
        **declarations_of(policy),
        "envelope": [limits and {"low": limits[0], "high": limits[1]} for limits in policy.envelope],
    }
    for key, value in settings.items():
        for path, text in _settings(key, value):
            yield f"setting,{path},{text}" + "," * len(titles)
    yield from _cells(policy) if policy.tree is None else _nodes(policy, policy.tree)


def _settings(path: str, value: Any) -> Iterator[tuple[str, str]]:
    """Nested data as (dotted path, field) pairs."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _settings(f"{path}.{key}", item)
    elif value is not None:
        yield path, _text(value) if isinstance(value, str) else str(value).lower()


def _bin_fields(sensor: Sensor) -> list[str]:
    if sensor.labels:
        return [_text(label) for label in sensor.labels]
    if sensor.count is not None:
        return [str(np.float32(v)) for v in sensor.values] or [str(k) for k in range(sensor.count)]
    # An open end is an empty field, since a spreadsheet takes -inf for a formula.
    low, high = (str(np.float32(end)) for end in sensor.wrap) if sensor.wrap else ("", "")
    bounds = [low, *(str(np.float32(edge)) for edge in sensor.edges), high]
    return [f"{start},{end}" for start, end in pairwise(bounds)]


def _command_fields(actuator: Actuator) -> list[str]:
    return list(map(_text, actuator.labels)) or list(map(repr, actuator.values))


def _nodes(policy: Policy, tree: Tree) -> Iterator[str]:
    actuators = policy.interface.actuators
    commands, entries = list(map(_command_fields, actuators)), policy.table[0].tolist()
    children, numbers = tree.children.tolist(), torch.column_stack([tree.thresholds, tree.weights]).tolist()
    for node, (k, depth) in enumerate(tree.lineage):
        place = f"{node},{_text(actuators[k].name)},{depth}"
        if node < tree.splits:
            yield f"split,,,{place},,{','.join(map(repr, children[node] + numbers[node]))}"
        else:
            yield f"cell,,,{place},{commands[k][entries[node - tree.splits]]}" + "," * (
                3 + tree.weights.shape[1]
            )


def _cells(policy: Policy) -> Iterator[str]:
    interface = policy.interface
    axes = [*map(_bin_fields, interface.sensors), [str(m) for m in range(interface.memory_values)]]
    values = map(_command_fields, interface.actuators)
    commands = [",".join(fields) for fields in product(*values)]
    columns = torch.arange(interface.columns)
    observation, memory = columns // interface.memory_values, columns % interface.memory_values
    for stage, entries in enumerate(policy.table.cpu()):
        actions, next_memory = entries // interface.memory_choices, entries % interface.memory_choices
        if interface.memory.kind == "window":
            next_memory = interface.shift_window(memory, observation, actions)
        seen = repeat("") if policy.seen is None else policy.seen[stage % len(policy.seen)].int().tolist()
        cells = zip(product(*axes), actions.tolist(), next_memory.tolist(), seen, strict=False)
        for bins, action, following, met in cells:
            yield f"cell,,,{stage},{','.join(bins)},{commands[action]},{following},{met}"
