"""How the exports lay out a policy's table, stage counter and past readings."""

from typing import NamedTuple

import numpy as np

from mempi_torch.declarations.interface import Interface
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
