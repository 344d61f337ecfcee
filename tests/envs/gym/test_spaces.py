"""Observations and actions of every shape reach the right sensor and come from the right actuator."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import MempiError
from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.envs.gym.spaces import FlatSpace

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PANEL = {
    "observation_space": spaces.Dict(
        {"storey": spaces.Discrete(5), "cabin": spaces.Dict({"load": spaces.Box(0, 9, (2,))})}
    ),
    "observe": lambda self: {"storey": self.floor, "cabin": {"load": np.float32([7, 8])}},
}
LEAVES = st.sampled_from(
    [
        spaces.Discrete(3, start=-1),
        spaces.MultiBinary(2),
        spaces.MultiDiscrete([2, 5]),
        spaces.Box(-1, 1, (2, 2)),
    ]
)


def nested(parts):
    keyed = st.dictionaries(st.sampled_from("zab"), parts, min_size=1)
    return st.lists(parts, min_size=1, max_size=3).map(spaces.Tuple) | keyed.map(spaces.Dict)


def names(ports):
    return [port.name for port in ports]


def start(simulator):
    return simulator.reset(30, torch.Generator().manual_seed(0))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.recursive(LEAVES, nested, max_leaves=5))
def test_any_nesting_flattens_and_comes_back(space):
    space.seed(0)
    flat, value = FlatSpace(space, "action"), space.sample()
    assert np.array_equal(spaces.flatten(space, flat.value(flat.row(value))), spaces.flatten(space, value))


def test_readings_are_named_for_their_keys(lift):
    id = lift(**PANEL)
    assert names(GymSimulator(id).sensors) == ["cabin_load_0", "cabin_load_1", "storey"]
    assert names(GymSimulator(id, legacy=True).sensors) == [f"observation_{k}" for k in range(3)]


def test_declared_names_follow_the_keys_and_not_their_order(lift, solved):
    sensors = {"storey": {}, "load_1": {"bins": 1}, "front": {"source": "cabin.load[0]", "bins": 1}}
    simulator = GymSimulator(lift(**PANEL), sensors=sensors)
    assert start(simulator).readings[:, 1:].unique(dim=0).tolist() == [[8, 7]]
    controller = solved(simulator)[1]
    assert [controller().step([floor, 8, 7])[0] for floor in range(5)] == [2, 2, 1, 0, 0]
    assert set(simulator.drive(controller, 30, 0)) == {0, -1}


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        ({"store": {}}, "store is no key of the observation, whose order is: cabin_load_0"),
        ({"x": {}, "load_0": {}}, "x is no key"),
        ({"load": {}}, "'load' is 2 numbers; pick from: cabin_load_0, cabin_load_1"),
    ],
)
def test_a_name_that_would_sit_on_another_reading_is_refused(lift, sensors, message):
    with pytest.raises(MempiError, match=message):
        GymSimulator(lift(**PANEL), sensors=sensors)


def test_a_name_that_resembles_no_key_is_told_its_reading(lift):
    with pytest.warns(UserWarning, match="by its position it is cabin_load_0"):
        GymSimulator(lift(**PANEL), sensors={"x": {}})


def test_actuators_follow_the_keys_of_a_dict_action(lift, solved):
    id = lift(
        action_space=spaces.Dict({"motor": spaces.Discrete(3, start=-1), "fan": spaces.Box(0, 1, (1,))}),
        step=lambda self, action: lift.base.step(self, action["motor"] + 1),
    )
    motor = {"values": [-9, 0, 9], "labels": ["down", "stay", "up"]}
    simulator = GymSimulator(id, actuators={"motor": motor, "fan": {"values": [0.5]}})
    controller = solved(simulator)[1]
    assert controller().step([0]) == ("up", 0.5)
    assert set(simulator.drive(controller, 30, 0)) == {0, -1}


@pytest.mark.parametrize("space", [spaces.Box(0, 255, (2,), np.uint8), spaces.MultiDiscrete([1024, 1024])])
def test_wide_integers_are_binned(lift, solved, space):
    id = lift(observation_space=space, observe=lambda self: np.array([60 * self.floor, self.clock % 2]))
    simulator = GymSimulator(id)
    assert [sensor.count for sensor in simulator.sensors] == [None, None]
    controller = solved(simulator)[1]()
    assert (controller.step([1, 0]), controller.status) == ((2,), "ok")


def test_narrow_integers_stay_exact(lift):
    id = lift(
        observation_space=spaces.Box(-3, 40, (1,), np.int64), observe=lambda self: np.array([self.floor])
    )
    assert GymSimulator(id).sensors[0].values == tuple(range(-3, 41))


def test_a_constant_reading_gets_one_bin(lift):
    with pytest.warns(UserWarning, match="ignores cabin_load_0, cabin_load_1, which never varied"):
        assert [sensor.bins for sensor in GymSimulator(lift(**PANEL)).sensors] == [1, 1, 5]


def test_copies_may_return_one_buffer(lift):
    buffer = np.zeros(1)

    def observe(self):
        buffer[0] = self.floor
        return buffer

    simulator = GymSimulator(lift(observation_space=spaces.Box(0, 4, (1,), float), observe=observe))
    assert start(simulator).readings.unique().tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("source", ["info.truth.floors[1]", "info['truth'][\"floors\"][1]"])
def test_the_state_can_come_from_info(lift, source):
    id = lift(details=lambda self: {"truth": {"floors": np.array([0, 10 * self.floor])}})
    simulator = GymSimulator(id, state={"height": {"source": source}})
    first = start(simulator)
    after = simulator.step(first.state, torch.full((30, 1), 2.0), 0, torch.Generator())
    assert torch.equal(first.state, 10 * first.readings)
    assert torch.equal(after.state, (first.state + 10).clamp(max=40))


def test_info_must_come_from_reset_too(lift):
    id = lift(details=lambda self: {"floor": self.floor} if self.clock else {})
    with pytest.raises(MempiError, match="Both reset and step must return it"):
        GymSimulator(id, state={"height": {"source": "info.floor"}})


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (spaces.Box(0, 255, (96, 96, 3), np.uint8), "cannot read an image"),
        (spaces.Dict(view=spaces.Box(0, 255, (7, 7, 3), np.uint8)), "cannot read an image"),
        (spaces.Dict(mission=spaces.Text(5)), r"observation\['mission'\] space is a Text"),
        (spaces.Box(0, 4, (2,)), "does not fit its space"),
    ],
)
def test_what_is_no_list_of_readings_is_refused(lift, space, message):
    with pytest.raises(MempiError, match=message):
        GymSimulator(lift(observation_space=space))
