"""A robot in a grid maze that senses only the walls next to it, and whose wheels slip."""

from collections.abc import Sequence
from textwrap import dedent

import torch
from torch import Tensor

from mempi_torch import Actuator, MempiError, Sensor, Shape, Simulator, Step

Cell = tuple[int, int]  # row and column

MOVES = {"north": (-1, 0), "east": (0, 1), "south": (1, 0), "west": (0, -1)}  # clockwise
WALL, START, GOAL, FLOOR = "#", "S", "G", ". "


class Maze(Simulator, autograd=False):
    """Each step costs 1 until the robot reaches a goal. A move into a wall leaves it where it was.

    map: lines of `#` (wall), `.` or a space (floor), `S` (a start) and `G` (a goal). North is up, and
        outside the map is wall. An episode begins at any start with equal chance.
    slip: the chance of moving to the left or the right of the commanded direction instead.

    The state is the robot's index in `cells`. The horizon is 4 times the way from the farthest start.
    """

    readings_follow_state = True
    time_step = 0.25

    def __init__(self, map: str | Sequence[str], slip: float = 0.1) -> None:
        if not isinstance(slip, int | float) or not 0 <= slip <= 1:
            raise MempiError(f"env.slip must be a number from 0 to 1, not {slip!r}")
        self.slip, self.rows = float(slip), _rows(map)
        self.cells = self._marked(FLOOR + START + GOAL)
        for mark, role in ((START, "start"), (GOAL, "goal")):
            if not self._marked(mark):
                raise MempiError(f"env.map has no {role}; mark one with {mark}")
        self.horizon = 4 * self._longest_way()
        self.sensors = [Sensor.discrete(f"wall_{side}", 2) for side in MOVES]
        self.actuators = [Actuator.discrete("move", list(MOVES))]
        self.state_bins = [Sensor.discrete("cell", len(self.cells))]

        index = {cell: k for k, cell in enumerate(self.cells)}
        self._starts = torch.tensor([index[cell] for cell in self._marked(START)])
        self._goals = torch.tensor([self.rows[row][column] == GOAL for row, column in self.cells])
        self._next = torch.tensor(
            [[index.get(near, k) for near in _around(cell)] for cell, k in index.items()]
        )

    def _marked(self, marks: str) -> list[Cell]:
        return [(r, c) for r, row in enumerate(self.rows) for c, mark in enumerate(row) if mark in marks]

    def _longest_way(self) -> int:
        floor, queue = set(self.cells), self._marked(GOAL)
        distances = dict.fromkeys(queue, 0)
        for cell in queue:
            for near in _around(cell):
                if near in floor and near not in distances:
                    distances[near] = distances[cell] + 1
                    queue.append(near)
        for row, column in self._marked(START):
            if (row, column) not in distances:
                raise MempiError(
                    f"env.map: row {row + 1}, column {column + 1}: no goal can be reached from S"
                )
        return max(distances[cell] for cell in self._marked(START))

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        device = generator.device
        choices = torch.randint(len(self._starts), (episodes, 1), generator=generator, device=device)
        state = self._starts.to(device)[choices]
        self._on_device = self._next.to(device), self._goals.to(device)
        return Step(state, self._walls(state))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        following, goals = self._on_device
        draws = torch.rand(len(state), generator=generator, device=generator.device)
        veer = (draws < self.slip) * torch.where(draws < self.slip / 2, -1, 1)
        cell = following[state[:, 0], (commands[:, 0].long() + veer) % len(MOVES)]
        return Step(cell[:, None], self._walls(cell[:, None]), torch.full_like(draws, -1.0), goals[cell])

    def _walls(self, state: Tensor) -> Tensor:
        return (self._on_device[0][state[:, 0]] == state).float()

    def draw(self, states: Tensor) -> list[list[Shape]]:
        height, width = len(self.rows), len(self.rows[0])
        walls = set(self._marked(WALL))
        corners = [(-0.5, 0.5), (width - 0.5, 0.5), (width - 0.5, 0.5 - height), (-0.5, 0.5 - height)]
        scenery = [Shape([*corners, corners[0]], 0.05, "#999999")]
        for row, column in sorted(walls):
            joined = [(c, -r) for r, c in ((row, column + 1), (row + 1, column)) if (r, c) in walls]
            scenery.append(Shape([*joined[:1], (column, -row), *joined[1:]], 0.8))
        for mark, colour in ((START, "#dddddd"), (GOAL, "#edae49")):
            scenery += [Shape([(column, -row)], 0.9, colour) for row, column in self._marked(mark)]
        visited = (self.cells[k] for k in states[:, 0].tolist())
        return [[*scenery, Shape([(column, -row)], 0.6, "#30638e")] for row, column in visited]


def _around(cell: Cell) -> list[Cell]:
    return [(cell[0] + down, cell[1] + right) for down, right in MOVES.values()]


def _rows(given: str | Sequence[str]) -> list[str]:
    if isinstance(given, str):
        given = dedent(given.replace("\r\n", "\n")).strip("\n").splitlines()
    if not isinstance(given, Sequence) or not given:
        raise MempiError(f"env.map must be lines of text, not {given!r}; in YAML, start it with `map: |`")
    for number, row in enumerate(given, 1):
        where = f"env.map: row {number}"
        if not isinstance(row, str):
            raise MempiError(f"{where} must be text, not {row!r}; in a YAML list, put each row in quotes")
        for column, mark in enumerate(row, 1):
            if mark not in WALL + FLOOR + START + GOAL:
                raise MempiError(f"{where}, column {column}: {mark!r} is not one of # . S G or a space")
        if len(row) != len(given[0]):
            raise MempiError(f"{where} has {len(row)} cells, but row 1 has {len(given[0])}")
    return list(given)
