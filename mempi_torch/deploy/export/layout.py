"""How the exports lay out a policy's table, stage counter and past readings."""

from typing import NamedTuple

import numpy as np

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.table import Policy

STATUSES = ("ok", "fault", "finished")  # numbered in this order in C and in ONNX


class DistinctRows(NamedTuple):
    """rows: [R, columns], in the smallest unsigned type. row_of_stage: [T], indices into `rows`."""

    rows: np.ndarray
    row_of_stage: list[int]


def distinct_rows(policy: Policy) -> DistinctRows:
    """The table with each repeated row stored once."""
    table = policy.table.cpu().numpy().astype(np.min_scalar_type(policy.interface.entries - 1), order="C")
    numbers: dict[bytes, int] = {}
    row_of_stage = [numbers.setdefault(row.tobytes(), len(numbers)) for row in table]
    _, first_stages = np.unique(row_of_stage, return_index=True)
    return DistinctRows(table[first_stages], row_of_stage)


class PackedTree(NamedTuple):
    """The trees in depth-first order, the side below the threshold first, which needs no child links.

    splits: [S], the tree's own number of each split. below: [S], how many splits lie on its lower side.
    entries: [cells], the table in that order. sizes: how many splits each actuator has.
    """

    splits: list[int]
    below: list[int]
    entries: list[int]
    sizes: list[int]


def packed_tree(policy: Policy) -> PackedTree:
    tree = policy.tree
    assert tree is not None
    children, roots, table = tree.children.tolist(), tree.roots.tolist(), policy.table[0].tolist()
    sizes = [0] * (tree.splits + tree.cells)
    for split in reversed(range(tree.splits)):
        sizes[split] = 1 + sum(sizes[child] for child in children[split])
    packed, pending = PackedTree([], [], [], [sizes[root] for root in roots]), roots[::-1]
    while pending:
        node = pending.pop()
        if node >= tree.splits:
            packed.entries.append(table[node - tree.splits])
        else:
            packed.splits.append(node)
            packed.below.append(sizes[children[node][0]])
            pending += children[node][::-1]
    return packed


def stage_after_last(policy: Policy) -> int:
    """Where the stage counter goes from the last row. T means finished, and the counter stays there."""
    stages = len(policy.table)
    if policy.row_at(stages) is None:
        return stages
    return stages - 1 if policy.after_horizon == "hold" else 0


def reading_positions(interface: Interface) -> list[int]:
    """For each sensor, the position among the readings of the one that it bins or differences."""
    position = {sensor.name: k for k, sensor in enumerate(interface.inputs)}
    return [position[sensor.change_of or sensor.name] for sensor in interface.sensors]


def history_depths(interface: Interface) -> dict[int, int]:
    """How many past values change sensors need, by the position of the reading."""
    depths: dict[int, int] = {}
    for sensor, position in zip(interface.sensors, reading_positions(interface), strict=True):
        if sensor.change_of is not None:
            depths[position] = max(depths.get(position, 0), sensor.lag)
    return depths


class FilterSources(NamedTuple):
    """What drives the filters: the changes of some readings, and then the commands of some actuators.

    readings, actuators: their positions. of_filter: for each filter, an index into the two joined.
    """

    readings: list[int]
    actuators: list[int]
    of_filter: list[int]


def filter_sources(interface: Interface) -> FilterSources:
    used = [(one.kind, one.of) for one in interface.filters]
    readings = {("change", s.name): k for k, s in enumerate(interface.inputs) if ("change", s.name) in used}
    actuators = {
        ("command", a.name): k for k, a in enumerate(interface.actuators) if ("command", a.name) in used
    }
    of_filter = list(map([*readings, *actuators].index, used))
    return FilterSources(list(readings.values()), list(actuators.values()), of_filter)


def template_sections(policy: Policy) -> list[str]:
    return ["filters"] if policy.interface.filters else []
