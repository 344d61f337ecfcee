"""Entries for the table's columns that training never saw."""

import torch
from torch import Tensor

from mempi_torch.policy.declarations.interface import Interface


def safe_entry(interface: Interface) -> int:
    """The entry whose commands are nearest the safe ones."""
    action = 0
    for actuator in interface.actuators:
        distances = [abs(value - (actuator.safe or 0.0)) for value in actuator.values]
        action = action * len(distances) + distances.index(min(distances))
    return action * interface.memory_choices


def full_table(rules: Tensor, columns: Tensor, interface: Interface) -> Tensor:
    """A full table from its seen `columns`, whose entries are `rules`, [rows, len(columns)].

    An unseen column copies another window of the same observation; failing that, the nearest seen
    observation along the continuous sensors; failing that, it takes the safe entry.
    """
    if len(columns) == interface.columns:
        return rules
    unseen = len(columns)
    sources = columns.new_full((interface.columns,), unseen)
    sources[columns] = torch.arange(unseen, device=columns.device)
    sources = sources.view(*(sensor.bins for sensor in interface.sensors), interface.memory_values)
    if interface.memory.kind == "window":
        sources = torch.where(sources == unseen, sources.amin(-1, keepdim=True), sources)
    while not torch.equal(sources, grown := _grown(sources, unseen, interface)):
        sources = grown
    padded = torch.nn.functional.pad(rules, (0, 1), value=safe_entry(interface))
    return padded.index_select(1, sources.view(-1))


def _grown(sources: Tensor, unseen: int, interface: Interface) -> Tensor:
    grown = sources
    for axis, sensor in enumerate(interface.sensors):
        for shift in (1, -1) if sensor.count is None else ():
            neighbours = sources.roll(shift, axis)
            if sensor.wrap is None:
                neighbours.select(axis, 0 if shift == 1 else -1).fill_(unseen)
            grown = torch.where(grown == unseen, neighbours, grown)
    return grown
