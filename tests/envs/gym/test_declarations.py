from math import pi

import pytest
import torch
from gymnasium import spaces

from mempi_torch import MempiError, Sensor
from mempi_torch.envs.gym.simulator import GymSimulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_chosen_bins_are_announced_and_the_same_every_time():
    with pytest.warns(UserWarning) as said:
        first = GymSimulator("CartPole-v1")
    second = GymSimulator("CartPole-v1", horizon=50)
    assert (first.sensors, first.state_bins) == (second.sensors, second.state_bins)
    angle = first.sensors[2]
    assert 0 in angle.edges and angle.edges[-1] < 0.21
    assert f"observation_2: {angle.bins} bins with edges from {angle.edges[0]:g}" in str(said[0].message)


def test_a_continuous_action_is_discretised():
    with pytest.warns(UserWarning, match="action: 5 values from -2 to 2"):
        assert GymSimulator("Pendulum-v1").actuators[0].values == (-2, -1, 0, 1, 2)


def test_an_id_alone_takes_the_shipped_declarations():
    with pytest.warns(UserWarning, match="took state, actuators from env=mountaincar"):
        simulator = GymSimulator("MountainCar-v0", sensors={"speed": {"source": 1, "edges": [0]}})
    assert [sensor.name for sensor in simulator.sensors] == ["speed"]
    assert [variable.name for variable in simulator.state_bins] == ["position", "velocity"]


def test_sources_and_bins_are_as_declared():
    simulator = GymSimulator(
        "Pendulum-v1",
        sensors={
            "angle": {"angle_of": [0, 1], "bins": 4},
            "turn": {"change_of": "angle", "edges": [0], "lag": 2},
        },
        state={"angle": {"source": "state[0]", "range": [-pi, pi], "bins": 8, "wrap": True}},
    )
    angle = Sensor.uniform("angle", -pi, pi, 4, "rad", wrap=True)
    assert simulator.sensors == [angle, Sensor.change("turn", angle, [0], lag=2)]
    assert simulator.state_bins == [Sensor.uniform("angle", -pi, pi, 8, wrap=True)]
    start = simulator.reset(5, torch.Generator())
    torch.testing.assert_close(start.readings, start.state)


@pytest.mark.parametrize(
    ("id", "settings", "message"),
    [
        ("MountainKar-v0", {}, "env.id=MountainKar-v0: .*Did you mean: `MountainCar`"),
        ("Pendulum-v1", {"kwargs": {"mass": 1}}, "unexpected keyword argument 'mass'"),
        ("Pendulum-v1", {"parameters": {"mass": 1}}, "no number at 'mass'; it has: dt, g, l, m"),
        ("Pendulum-v1", {"parameters": {"m": "heavy"}}, "must map attribute paths to numbers"),
        ("Pendulum-v1", {"sensors": {"x": {"source": 3}}}, "env.sensors.x: .* from 0 to 2, not 3"),
        ("Pendulum-v1", {"sensors": {"x": {"source": "state[0"}}}, "not an attribute path"),
        ("Pendulum-v1", {"sensors": {"x": {"bin": 3}}}, "unknown key env.sensors.x.bin"),
        ("Pendulum-v1", {"sensors": {"x": {"bins": 0}}}, "bins must be a whole number"),
        ("Pendulum-v1", {"sensors": {"x": {"bins": 2, "edges": [0]}}}, "edges or bins, not both"),
        ("Pendulum-v1", {"sensors": ["x"]}, "env.sensors must map names to settings"),
        ("Pendulum-v1", {"actuators": {"u": {"values": [0, 3]}}}, "within the action space, from -2 to 2"),
        ("Pendulum-v1", {"actuators": {"u": {}, "v": {}}}, "2 entries, but the action has 1"),
        ("Corridor-v0", {"actuators": {"u": {"values": [1, 2, 3]}}}, "give 2 values"),
        (
            "FrozenLake-v1",
            {"state": {f"x{k}": {"source": 0, "wrap": False} for k in range(11)}},
            "11 continuous",
        ),
        ("Corridor-v0", {"kwargs": {"space": spaces.Box(0, 1, (64, 64))}}, "4,096 numbers, too many"),
        ("Ant-v5", {"sensors": {"x": {}}}, "8 actuators make more than 1,000 joint actions"),
    ],
)
def test_bad_settings_are_refused(id, settings, message):
    with pytest.raises(MempiError, match=message):
        GymSimulator(id, **settings)


@pytest.mark.parametrize("bins", [{}, {"edges": [0]}, {"range": [-1, 1], "bins": 4}])
def test_a_sensors_entry_can_declare_limits(bins):
    simulator = GymSimulator("Pendulum-v1", sensors={"speed": {"source": 2, "limits": [-6, 7], **bins}})
    assert simulator.sensors[0].limits == (-6, 7)
