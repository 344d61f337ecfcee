"""Policies and reading sequences that between them reach every branch of a controller."""

from copy import copy
from functools import cache
from itertools import product
from math import inf, nan, pi

import numpy as np
import torch

from mempi_torch.deploy.export.plan import STATUSES
from mempi_torch.policy.controller import Controller
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy

AWKWARD_TEXT = [
    'say "hi"',
    "it's",
    "*/ int x; /*",
    "what??/",
    "ends in \\",
    "two\nlines\r\nthree",
    "</script><script>document.title='run'</script><!--",
    "=1+1",
    "température °C 角",
    "a b",
    "a-b",
    "A_B_2",
    "names",
    "$name ${NAME} %s {}",
    '"""\x1b[2J\u202e',
]

ANGLE = Sensor("angle", [-2.4, -1.6, -0.9, -0.4, -0.15, 0, 0.15, 0.4, 0.9, 1.6, 2.4], "rad", (-pi, pi))
SPEED = Sensor("angular velocity", [-6, -4, -2.5, -1.2, -0.4, 0, 0.4, 1.2, 2.5, 4, 6], "rad/s")
TORQUE = Actuator("torque", [-2, -1, -0.3, 0, 0.3, 1, 2], "N m")
HEADING = Sensor("heading", [0.3, 0.5], "turns", (0.1, 0.8))
RANGE = Sensor("range", [-0.1, 0.7], "m")
WALL = Sensor.discrete("wall", ["open", "blocked"])
GEAR = Sensor("gear", values=[-1.5, 0, 0.1], labels=["reverse", "neutral", "crawl"])
MOVE = Actuator("move", [-1, 0, 5], labels=["left", "stay", "right"], safe=5)
THRUST = Actuator("thrust", [0.1, 1e-3], "N", safe=-7.5)


def random_policy(sensors, actuators, memory=None, stages=1, distinct=None, **options) -> Policy:
    """A random table. With `distinct`, its stages cycle through that many rows."""
    interface = Interface(sensors, actuators, memory or Memory())
    generator = torch.Generator().manual_seed(interface.columns + stages)
    rows = torch.randint(interface.entries, (distinct or stages, interface.columns), generator=generator)
    return Policy(rows[torch.arange(stages) % len(rows)], interface, **options)


POLICIES = {
    "pendulum": random_policy([ANGLE, SPEED], [TORQUE], stationary=True, after_horizon="safe"),
    "repeat": random_policy([HEADING, WALL], [MOVE, THRUST], stages=4),
    "hold": random_policy([GEAR, RANGE], [THRUST, MOVE], stages=5, distinct=2, after_horizon="hold"),
    "safe": random_policy([Sensor.discrete("floor", 5)], [TORQUE], stages=3, after_horizon="safe"),
    "one_stage": random_policy([RANGE], [THRUST], after_horizon="safe"),
    "equal_rows": random_policy([RANGE], [TORQUE], stages=3, distinct=1),
    "changes": random_policy(
        [
            Sensor.change("turn", HEADING, [-0.1, 0.1], lag=3),
            HEADING,
            Sensor.change("jerk", HEADING, [0.0]),
            Sensor("height"),
            Sensor.change("climb", Sensor("height"), [-0.5, 0.25], lag=2),
        ],
        [TORQUE],
        stationary=True,
    ),
    "learned": random_policy([GEAR], [MOVE, THRUST], Memory("learned", 3), stages=3),
    "window": random_policy([RANGE], [TORQUE], Memory("window", 3), stages=2, after_horizon="hold"),
    "window_actions": random_policy([WALL], [MOVE], Memory("window", 3, actions=True), stationary=True),
    "window_of_one": random_policy([WALL], [MOVE], Memory("window", 1, actions=True), stages=2),
    "single_bins": random_policy(
        [Sensor("spin", wrap=(0, 1)), Sensor("on", values=[3]), Sensor.discrete("zero", 1)],
        [Actuator("hum", [4])],
    ),
    # Sizes on either side of what a byte holds.
    "columns_256": random_policy([Sensor.discrete("code", 256)], [Actuator.discrete("pick", 256)]),
    "entries_2000": random_policy(
        [Sensor.uniform("x", -1, 1, 257)], [Actuator.discrete("a", 50), Actuator.discrete("b", 40)]
    ),
    "stages_256": random_policy([WALL], [TORQUE], stages=256, after_horizon="safe"),
    "rows_300": random_policy([WALL], [Actuator.discrete("pick", 999)], stages=310, distinct=300),
    "awkward": random_policy(
        [Sensor(text, unit=text) for text in AWKWARD_TEXT] + [Sensor.discrete("label", AWKWARD_TEXT)],
        [Actuator(text, [1], text) for text in AWKWARD_TEXT] + [Actuator.discrete("label", AWKWARD_TEXT)],
        stationary=True,
        training={"env": AWKWARD_TEXT[6], **{text: text for text in AWKWARD_TEXT}},
    ),
}


def typical_readings(sensor: Sensor) -> list[float]:
    """One reading inside each bin."""
    if sensor.count is not None:
        return list(sensor.values or range(sensor.count))
    low, high = sensor.wrap or (min(sensor.edges, default=0) - 1, max(sensor.edges, default=0) + 1)
    bounds = np.array([low, *sensor.edges, high])
    return ((bounds[:-1] + bounds[1:]) / 2).tolist()


def borderline_readings(sensor: Sensor) -> list[float]:
    """Edges, also whole turns away; their float32 and float64 neighbours; and extremes."""
    marks = np.array([*sensor.edges[:12], *(sensor.wrap or ()), *sensor.values, 0, sensor.count or 1])
    if sensor.wrap:
        marks = np.concatenate([marks + turns * sensor.period for turns in (0, -1, 1, 3, -7, 1001)])
    single = marks.astype(np.float32)
    near = [single, np.nextafter(single, np.float32(inf)), np.nextafter(single, np.float32(-inf))]
    extremes = [nan, inf, -inf, -0.0, -1, 0.5, 3e38, -3e38, 1e300, 2.0**31, -(2.0**33), 5e7, -5e7]
    return [*np.concatenate([*near, np.nextafter(marks, -inf)]).tolist(), *extremes]


def routes(policy: Policy) -> dict[tuple[int, int], list[int]]:
    """For every (row, column) that a controller can reach from a reset, observations that lead to it.

    The observation -1 is a fault, which moves the row on but not the memory.
    """
    interface, found = policy.interface, {}
    frontier = [([], 0)]
    for route, memory in frontier:
        row = policy.row_at(len(route))
        if row is None or (row, memory) in found:
            continue
        frontier.append(([*route, -1], memory))
        for observation in range(interface.observations):
            cell = (row, observation * interface.memory_values + memory)
            found[cell] = [*route, observation]
            action, following = divmod(int(policy.table[cell]), interface.memory_choices)
            if interface.memory.kind == "window":
                following = int(interface.shift_window(*torch.tensor([memory, observation, action])))
            frontier.append((found[cell], following))
    return found


@cache
def episodes(case: str) -> list[list[list[float]]]:
    """Reading sequences, each to start from a reset. All but the sweeps of one sensor outlast the table."""
    policy = POLICIES[case]
    inputs, stages = policy.interface.inputs, len(policy.table)
    rng = np.random.default_rng(0)
    typical = [typical_readings(sensor) for sensor in inputs]
    borderline = [borderline_readings(sensor) for sensor in inputs]

    def draw(rare: float) -> list[float]:
        pools = [b if rng.random() < rare else t for t, b in zip(typical, borderline, strict=True)]
        return [float(pool[rng.integers(len(pool))]) for pool in pools]

    length = 2 * stages + 6
    found = [[list(map(float, cell))] * (stages + 1) for cell in product(*typical)]
    found += [[draw(0.15 / len(inputs)) for _ in range(length)] for _ in range(max(1, 400 // length))]
    for k, values in enumerate(borderline[:3]):
        sweep = [[*(base := draw(0))[:k], value, *base[k + 1 :]] for value in values]
        found += [sweep[start : start + stages] for start in range(0, len(sweep), stages)]
    if policy.interface.memory_values > 1:
        cells = [list(map(float, cell)) for cell in product(*typical)] + [[nan] * len(inputs)]
        found += [[cells[observation] for observation in route] for route in routes(policy).values()]
    if len(inputs) < len(policy.interface.sensors):
        found.append(rng.uniform(-1, 1, (600, len(inputs))).tolist())
    return found


class WatchedTable:
    """Stands in for a table, and notes which cells are read."""

    def __init__(self, table: torch.Tensor) -> None:
        self.table, self.cells_read = table, set()

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, cell: tuple[int, int]) -> torch.Tensor:
        self.cells_read.add(cell)
        return self.table[cell]


@cache
def watched_run(case: str) -> tuple[list, set[tuple[int, int]]]:
    policy, table = copy(POLICIES[case]), WatchedTable(POLICIES[case].table)
    object.__setattr__(policy, "table", table)
    return play(Controller(policy), episodes(case)), table.cells_read


def reference(case: str) -> list[tuple[tuple[float | str, ...], str]]:
    """The commands and the status at every step of `episodes(case)`."""
    return watched_run(case)[0]


def play(controller, sequences) -> list[tuple[tuple[float | str, ...], str]]:
    results = []
    for sequence in sequences:
        controller.reset()
        results += [(controller.step(readings), controller.status) for readings in sequence]
    return results


def as_numbers(policy: Policy, results) -> np.ndarray:
    """Results as C and ONNX give them: [steps, commands + 1] float32, with the status last."""
    actuators = policy.interface.actuators
    rows = [
        [a.values[a.labels.index(c)] if a.labels else c for a, c in zip(actuators, commands, strict=True)]
        + [STATUSES.index(status)]
        for commands, status in results
    ]
    return np.array(rows, np.float32)


def as_float32(readings) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.array(readings, np.float64).astype(np.float32)
