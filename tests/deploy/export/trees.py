"""Random learned tables, with readings that lie exactly on their splits."""

from math import inf, nan, pi

import numpy as np
import torch

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.binning import Signals
from mempi_torch.policy.declarations.features import Features
from mempi_torch.policy.declarations.filters import Filter, Filters
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.policy.tree import Tree
from tests.deploy.export.cases import (
    AWKWARD_TEXT,
    GEAR,
    HEADING,
    MOVE,
    RANGE,
    THRUST,
    TORQUE,
    WALL,
    as_float32,
    borderline_readings,
)

TILT = Sensor.learned("tilt", "rad", (-pi, pi))
BEARING = Sensor.learned("bearing", "deg", (0, 360))
HEIGHT = Sensor.learned("height", "m")
EXTRAS = [
    TILT,
    BEARING,
    Sensor.change("climb", HEIGHT, lag=2),
    Sensor.change("jolt", HEIGHT, [-0.5, 0.5]),
    GEAR,
    WALL,
    RANGE,
    HEADING,
    Sensor("unused"),
    Sensor.discrete("floor", 3),
    Sensor.discrete("code", 300),
]


def filters_under_random_commands(interface, readings, rng):
    bank = Filters(interface.filters, interface.inputs, interface.actuators, torch.device("cpu"))
    memories = [bank.start(torch.from_numpy(readings[:1]))]
    for row in torch.from_numpy(readings[1:]):
        commands = torch.tensor([[float(rng.choice(a.values)) for a in interface.actuators]])
        memories.append(bank.advance(memories[-1], row[None], commands))
    return bank.values(torch.cat(memories))


def bank(changes=(), commands=(), shifts=(0, 1, 4)):
    sources = [("change", port.name) for port in changes] + [("command", port.name) for port in commands]
    return [Filter(*source, shift) for shift in shifts for source in sources]


def random_tree(sensors, actuators, splits, seed=0, zeros=0.2, depth=12, weight_bytes=4, filters=()):
    """A policy and its episodes. Each split passes exactly through a step of the first that reaches it."""
    interface = Interface(sensors, actuators, Memory("filters" if filters else "none"), filters)
    rng = np.random.default_rng(seed)
    steps = max(60, 2 * splits)
    readings = np.column_stack(
        [
            rng.choice(s.values or s.count, steps)
            if s.count
            else rng.normal(0, s.period if s.wrap else 1, steps)
            for s in interface.inputs
        ]
    )
    history = Signals(interface)
    pushed = [torch.cat(history.push(row[None])) for row in torch.from_numpy(as_float32(readings))]
    signals = torch.stack(pushed)
    features = Features(sensors, torch.device("cpu"))(signals.unbind(1)).numpy()
    if filters:
        filtered = filters_under_random_commands(interface, readings, rng)
        signals, features = torch.hstack([signals, filtered]), np.hstack([features, filtered.numpy()])
    weights = rng.normal(size=(splits, features.shape[1])) / (features.std(0) + 0.1)
    weights = np.where(rng.random(weights.shape) < zeros, 0, weights).astype(np.float32)
    weights.view(np.uint32)[...] &= 2**32 - 256 ** (4 - weight_bytes)

    # links: the roots, and then the two children of each split. A leaf is (link, actuator, depth, steps).
    links, thresholds = np.zeros(len(actuators) + 2 * splits, np.int64), []
    leaves = [(k, k, 0, np.arange(steps)) for k in range(len(actuators))]
    for split in range(splits):
        odds = np.array([(len(rows) - 1 + 1e-9) * (level < depth) for _, _, level, rows in leaves]).clip(0)
        link, owner, level, rows = leaves.pop(rng.choice(len(leaves), p=odds / odds.sum()))
        sums = (features[rows] * weights[split]).cumsum(1, dtype=np.float32)[:, -1]
        thresholds.append(np.sort(sums)[len(sums) // 2])
        links[link], first, above = split, len(actuators) + 2 * split, sums >= thresholds[-1]
        leaves += [(first, owner, level + 1, rows[~above]), (first + 1, owner, level + 1, rows[above])]
    links[[leaf[0] for leaf in leaves]] = splits + np.arange(len(leaves))
    table = torch.tensor([[int(rng.integers(len(actuators[leaf[1]].values))) for leaf in leaves]])
    roots, children = torch.from_numpy(links).split([len(actuators), 2 * splits])
    typical = signals.quantile(torch.tensor([0.02, 0.5, 0.98]), dim=0, interpolation="nearest")
    limits = torch.from_numpy(np.array(thresholds, np.float32))
    tree = Tree(torch.from_numpy(weights), limits, children.reshape(splits, 2), roots, typical)

    near = [np.nextafter(as_float32(readings[:60]), np.float32(side)).astype(float) for side in (-inf, inf)]
    discrete = [sensor.count is not None for sensor in interface.inputs]
    rough = readings[:60].copy()
    for row in rough:
        k = rng.integers(len(row))
        row[k] = rng.choice(borderline_readings(interface.inputs[k]))
    rough[::10, 0] = [nan, inf, -inf, 3e38, -3e38, 1e30]
    episodes = [readings, *(np.where(discrete, readings[:60], moved) for moved in near), rough]
    return Policy(table, interface, stationary=True, tree=tree), [episode.tolist() for episode in episodes]


TREES = {
    "mixed": random_tree([HEIGHT, *EXTRAS, Sensor.change("spin", TILT)], [MOVE, THRUST, TORQUE], 40),
    "angle": random_tree([TILT, HEIGHT], [TORQUE], 30, zeros=0.4, weight_bytes=3),
    "one_sensor": random_tree([HEIGHT], [TORQUE], 4, zeros=0, weight_bytes=2),
    "no_splits": random_tree([BEARING], [MOVE, THRUST], 0),
    "eight_actuators": random_tree(
        [HEIGHT, TILT], [Actuator.discrete(f"motor {k}", 9) for k in range(8)], 12
    ),
    "awkward_tree": random_tree(
        [*(Sensor.learned(text, text) for text in AWKWARD_TEXT), Sensor.discrete("label", AWKWARD_TEXT)],
        [Actuator.discrete(AWKWARD_TEXT[6], AWKWARD_TEXT), Actuator.discrete("pick", 999)],
        8,
    ),
}
FILTERED = {
    "filters": random_tree(
        [GEAR, HEIGHT, Sensor.change("climb", HEIGHT), BEARING, TILT],
        [TORQUE, MOVE, THRUST],
        30,
        filters=bank([TILT, HEIGHT, BEARING], [THRUST, MOVE]),
    ),
    "change_filters": random_tree([TILT, HEIGHT], [TORQUE], 20, filters=bank([HEIGHT], shifts=(0, 3, 16))),
    "command_filters": random_tree([HEIGHT], [TORQUE], 20, filters=bank([], [TORQUE], (0, 2, 9))),
}


def robot_sized(zeros=0.0, depth=10, weight_bytes=3):
    """256 cells, 9 features and 2 actuators."""
    sensors = [TILT, *(Sensor.learned(f"speed {k}", "m/s") for k in range(7))]
    return random_tree(sensors, [TORQUE, Actuator("steer", range(-4, 5))], 254, 0, zeros, depth, weight_bytes)
