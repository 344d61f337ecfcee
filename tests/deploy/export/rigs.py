"""Controllers written by hand, and the means to run their sketches on simulated boards."""

from contextlib import closing
from math import copysign, cos
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from benchmarks.export import boards
from mempi_torch import Policy, export_policy
from mempi_torch.deploy.recording.telemetry import description_in, rows_in
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.tree import Tree
from simulators.balancer import Balancer
from simulators.pendulum import Pendulum
from tests.deploy.export.cases import typical_readings

needs_boards = pytest.mark.skipif(
    not boards.is_installed(), reason="needs gcc-avr, libsimavr-dev, arduino-core-avr"
)
PERIOD = 0.01  # of the board; each step is still 0.05 s of the pendulum's


def swing_up():
    """By hand: pump in energy, and near the top, a linear law."""
    interface, table = Interface(Pendulum().sensors, Pendulum().actuators), []
    for angle in typical_readings(interface.sensors[0]):
        for speed in typical_readings(interface.sensors[1]):
            pumping = copysign(2, speed * (15 - 15 * cos(angle) - speed**2 / 2))
            torque = -10 * angle - 2 * speed if abs(angle) < 0.8 else pumping
            table.append(round(np.clip(torque, -2, 2)) + 2)
    return Policy(torch.tensor([table]), interface, stationary=True)


def balancing():
    """By hand: -4 V or 4 V, by the sign of a linear law."""
    weights, typical = torch.tensor([[1.0, 10, 8, 1]]), torch.tensor([[-1.0], [0], [1]]).expand(3, 4)
    tree = Tree(weights, torch.zeros(1), torch.tensor([[1, 2]]), torch.tensor([0]), typical)
    interface = Interface(Balancer().sensors, Balancer().actuators)
    return Policy(torch.tensor([[1, 5]]), interface, True, training={"time_step": 0.02}, tree=tree)


POLICY = swing_up()


def flashed(folder, tools, policy=POLICY, board="uno", edits=None, period=PERIOD, **options):
    sketch = export_policy(policy, "arduino", folder, period=period, **options)
    boards.fill_in(sketch, boards.FILLED_IN | (edits or {}))
    return boards.build(sketch, board, tools)


def powered(command, integer=False, simulator=Pendulum, policy=POLICY):
    return closing(boards.Board(command, boards.Plant(simulator(), policy, integer)))


def decoded(received):
    description = next(filter(None, map(description_in, received.splitlines())))
    return [row for row in map(description.row, rows_in(received)) if row]


def plug_in(board, monkeypatch):
    """Make the board every serial port, and its clock the recorder's, so that no test depends on speed."""

    def write(data):
        board.waiting += data

    def opened(*_, **__):
        board.reset()
        return SimpleNamespace(in_waiting=0, read=lambda _: board.run(0.01), write=write, close=lambda: None)

    monkeypatch.setattr(pytest.importorskip("serial"), "Serial", opened)
    clock = SimpleNamespace(monotonic=lambda: board.seconds)
    for module in ("link", "recorder"):
        monkeypatch.setattr(f"mempi_torch.deploy.recording.{module}.time", clock)
