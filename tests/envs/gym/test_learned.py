"""Declarations for learned cells, and hidden readings."""

import sys
from math import pi

import gymnasium
import pytest
import torch
from gymnasium import spaces

from mempi_torch import MempiError, Sensor, load_policy
from mempi_torch.envs.gym.simulator import GymSimulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_more_than_four_continuous_numbers_are_learned_with_any_number_of_joint_actions():
    simulator = GymSimulator("HalfCheetah-v5", horizon=5, kwargs={"max_episode_steps": 5})
    assert simulator.sensors == [Sensor.learned(f"observation_{k}") for k in range(17)]
    assert not simulator.state_bins and len(simulator.actuators) == 6
    assert simulator.actuators[5].values == pytest.approx([k / 3 for k in range(-3, 4)])


@pytest.mark.parametrize(
    ("id", "settings", "learned"),
    [
        ("LunarLander-v3", {}, True),
        ("LunarLander-v3", {"legacy": True}, False),
        ("LunarLander-v3", {"sensors": {"x": {"bins": 3}}, "state": {"x": {"bins": 3}}}, False),
        ("MountainCar-v0", {}, False),
        ("MountainCar-v0", {"cells": 64}, True),
        ("MountainCar-v0", {"memory": "filters"}, True),
        ("MountainCar-v0", {"memory": "window"}, False),
    ],
)
def test_when_cells_are_learned(id, settings, learned):
    simulator = GymSimulator(id, **settings)
    assert {sensor.is_learned for sensor in simulator.sensors} == {learned}
    assert bool(simulator.state_bins) != learned


def test_entries_that_say_nothing_on_bins_are_learned():
    sensors = {
        "angle": {"angle_of": [0, 1]},
        "turn": {"change_of": "angle"},
        "speed": {"source": 2, "edges": [0]},
    }
    state = {"gravity": {"source": "g"}, "speed": {"source": 2}}
    simulator = GymSimulator("Pendulum-v1", sensors=sensors, state=state, cells=16)
    angle = Sensor.learned("angle", "rad", (-pi, pi))
    assert simulator.sensors == [angle, Sensor.change("turn", angle), Sensor("speed", [0])]
    assert simulator.reset(2, torch.Generator()).state[:, 3:].tolist() == [[10], [10]]


def test_hidden_readings_stay_in_the_state():
    simulator = GymSimulator("CartPole-v1", hide=[1, 3], changes=True)
    shown = [Sensor.learned("observation_0"), Sensor.learned("observation_2")]
    assert simulator.sensors == shown + [Sensor.change(f"{s.name}_change", s) for s in shown]
    step = simulator.reset(3, torch.Generator())
    assert step.state.shape == (3, 4) and torch.equal(step.readings, step.state[:, [0, 2]])


def test_hiding_works_on_declared_sensors_and_on_keys(lift):
    assert [sensor.name for sensor in GymSimulator("MountainCar-v0", hide=[0]).sensors] == ["velocity"]
    id = lift(
        observation_space=spaces.Dict(floor=spaces.Discrete(5), speed=spaces.Box(0, 1, (2,))),
        observe=lambda self: {"floor": self.floor, "speed": [0, 0]},
    )
    assert GymSimulator(id, hide=["speed"], changes=True).sensors == [Sensor.discrete("floor", 5)]


@pytest.mark.parametrize(
    ("hide", "message"),
    [([4], "index from 0 to 3"), ([True], "True is neither"), ([0, 1, 2, 3], "nothing to read")],
)
def test_a_wrong_hide_is_refused(hide, message):
    with pytest.raises(MempiError, match=message):
        GymSimulator("CartPole-v1", hide=hide)


def test_drive_feeds_the_remaining_readings_and_discounts():
    class Leaning:
        def reset(self):
            pass

        def step(self, readings):
            _, angle = readings
            return (float(angle > 0),)

    returns = GymSimulator("CartPole-v1", hide=[1, 3], cells=8).drive(Leaning, 3, 0, horizon=15, discount=0.5)
    assert returns == [2 - 0.5**14] * 3


@pytest.mark.parametrize(("module", "extra"), [("Box2D", "box2d"), ("mujoco", "mujoco")])
def test_a_missing_extra_is_named(monkeypatch, module, extra):
    def make(*_, **__):
        raise gymnasium.error.DependencyNotInstalled(f"{module} is not installed, you can install it by ...")

    monkeypatch.setattr(gymnasium, "make", make)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MempiError, match=rf"pip install '\.\[{extra}\]'"):
        GymSimulator("LunarLander-v3")


def test_evaluate_hides_what_training_hid(mempi):
    env, brief = ("env=gym", "env.id=CartPole-v1"), ("horizon=5", "iterations=1", "episodes=10")
    assert mempi("train", *env, "env.hide=[1,3]", *brief, "hydra.run.dir=run").returncode == 0
    # The pole takes longer than five steps to fall.
    assert "return 5 +- 0 " in mempi("evaluate", "run", *env).stdout
    assert "but this env has" in mempi("evaluate", "run", *env, "env.hide=[]").stderr


def test_filters_train_on_hidden_readings_and_are_evaluated_without_being_named(mempi, small_samples):
    env, brief = ("env=gym", "env.id=CartPole-v1"), ("horizon=5", "iterations=1", "episodes=10", "cells=4")
    assert (
        mempi("train", *env, "env.hide=[1,3]", "memory=filters", *brief, "hydra.run.dir=run").returncode == 0
    )
    assert load_policy("run").interface.memory.kind == "filters"
    assert "return 5 +- 0 " in mempi("evaluate", "run", *env).stdout


def test_an_image_is_refused_before_any_reset(lift):
    id = lift(observation_space=spaces.Box(0, 255, (8, 8), "uint8"), start=lambda _: pytest.fail("reset"))
    with pytest.raises(MempiError, match="cannot read an image"):
        GymSimulator(id)


def test_copies_do_not_repeat_mujocos_warnings(capfd):
    simulator = GymSimulator("HalfCheetah-v5", horizon=5, kwargs={"max_episode_steps": 5})
    capfd.readouterr()
    assert len(simulator.reset(6, torch.Generator()).state) == 6
    assert capfd.readouterr() == ("", "")
