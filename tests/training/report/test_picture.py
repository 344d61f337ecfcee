from dataclasses import replace

import numpy as np
import pytest
import torch

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.training.report.colours import entry_colours
from mempi_torch.training.report.picture import MARGIN, PANEL, policy_image
from tests.deploy.export.cases import POLICIES, TORQUE, WALL, random_policy


def panel(policy, across=0, down=0):
    top, left = MARGIN + down * (PANEL + MARGIN), MARGIN + across * (PANEL + MARGIN)
    return policy_image(policy)[top : top + PANEL, left : left + PANEL]


def cell_colours(pixels, width, height):
    """[x, y, 3] from the middle of each cell, with y up."""
    x, y = ((np.arange(count) * 2 + 1) * PANEL // (2 * count) for count in (width, height))
    return pixels[::-1][np.ix_(y, x)].transpose(1, 0, 2)


def test_the_first_sensor_runs_across_and_the_second_up_with_a_row_for_each_actuator():
    policy = POLICIES["repeat"]
    move, thrust = entry_colours(policy.interface)
    entries = policy.table[3].view(3, 2).numpy()
    np.testing.assert_array_equal(cell_colours(panel(policy, 3, 0), 3, 2), move[entries // 2])
    np.testing.assert_array_equal(cell_colours(panel(policy, 3, 1), 3, 2), thrust[entries % 2])


def test_one_sensor_is_drawn_against_the_stage():
    policy = POLICIES["safe"]
    expected = entry_colours(policy.interface)[0][policy.table.numpy()]
    np.testing.assert_array_equal(cell_colours(panel(policy), 3, 5), expected)


def test_only_unseen_cells_are_striped():
    policy = Policy(torch.tensor([[0, 6]]), Interface([WALL], [TORQUE]))
    changed = (panel(policy) != panel(replace(policy, seen=torch.tensor([[True, False]])))).any(axis=2)
    assert (changed[:, : PANEL // 2].mean(), changed[:, PANEL // 2 :].mean()) == (0, 0.25)


def test_numbers_run_from_blue_to_red_in_any_declared_order():
    high, low, _ = entry_colours(Interface([WALL], [Actuator("u", [2, -2, 0])]))[0]
    assert (low.argmax(), high.argmax()) == (2, 0)


@pytest.mark.parametrize(
    "policy",
    [*POLICIES.values(), random_policy([Sensor.discrete(f"s{k}", 9) for k in range(5)], [TORQUE], stages=9)],
)
def test_any_policy_gives_a_small_image(policy):
    image = policy_image(policy)
    assert image.dtype == np.uint8 and image.shape[2] == 3 and max(image.shape) <= 1000
