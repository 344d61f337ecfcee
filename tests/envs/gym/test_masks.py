import numpy as np
import pytest
from gymnasium import spaces

from mempi_torch import MempiError
from mempi_torch.envs.gym.masks import legal_actions, nearest_legal
from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.envs.gym.spaces import FlatSpace

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def within_shaft(self):
    return np.array([self.floor > 0, True, self.floor < 4])


def strict(lift, legal, **members):
    """The ground floor pays best, so pushing down there would be as good as staying."""

    def step(self, action):
        assert legal(self)[action], "illegal"
        return lift.base.step(self, action)

    return lift(step=step, pay=lambda self: -self.floor, **members)


class Down:
    def reset(self):
        pass

    def step(self, readings):
        return (0,)


@pytest.mark.parametrize(
    ("members", "settings"),
    [
        ({"action_masks": within_shaft}, {}),
        ({"details": lambda self: {"action_mask": within_shaft(self).astype(np.int8)}}, {}),
        ({"allowed": property(within_shaft)}, {"mask": "allowed"}),
        (
            {
                "observation_space": spaces.Dict(floor=spaces.Discrete(5), action_mask=spaces.MultiBinary(3)),
                "observe": lambda self: {"floor": self.floor, "action_mask": within_shaft(self)},
            },
            {"sensors": {"floor": {}}},
        ),
    ],
)
def test_no_illegal_action_is_sent_and_the_table_learns_to_give_none(lift, solved, members, settings):
    simulator = GymSimulator(strict(lift, within_shaft, **members), **settings)
    controller = solved(simulator)[1]
    assert [controller().step([floor])[0] for floor in range(5)] == [1, 0, 0, 0, 0]
    assert set(simulator.drive(controller, 30, 0)) == {0, -1, -3, -6}


def test_an_export_that_needs_the_guard_is_reported(lift):
    simulator = GymSimulator(strict(lift, within_shaft, action_masks=within_shaft, start=lambda _: 2))
    with pytest.warns(UserWarning, match="gave 6 illegal commands in 3 episodes"):
        assert simulator.drive(Down, 3, 0) == [-1] * 3


def test_a_mask_that_the_readings_do_not_show_costs_nothing(lift):
    def details(self):
        self.flags = [self.np_random.random() < 0.5, True, True]
        return {"action_mask": self.flags}

    with pytest.warns(UserWarning, match="illegal_cost=0;"):
        GymSimulator(strict(lift, lambda self: self.flags, details=details))


def test_each_part_of_an_action_has_its_own_flags():
    elements = FlatSpace(spaces.MultiDiscrete([3, 4], start=[-1, 0]), "action").elements
    legal = legal_actions((np.int8([1, 0, 1]), np.int8([1, 0, 0, 1])), elements)
    assert nearest_legal(np.array([0, 2]), legal, elements).tolist() == [-1, 3]


def test_a_wrong_or_missing_mask_is_refused(lift):
    with pytest.raises(MempiError, match=r"must be 3 flags.*env\.mask=false"):
        GymSimulator(lift(action_masks=lambda _: [0, 2]))
    with pytest.raises(MempiError, match="named allowed"):
        GymSimulator(lift(), mask="allowed")
