"""Environments with shared state, stray randomness, statistics or an old API."""

import pickle
import random
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import ObservationWrapper, spaces, wrappers

from mempi_torch import MempiError
from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.envs.gym.vector.copies import Copy
from mempi_torch.simulation.checks.check import check_simulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ANALOGUE = {"observation_space": spaces.Box(0, 4, (1,)), "observe": lambda self: np.float32([self.floor])}


def starts(simulator, seed):
    return simulator.reset(20, torch.Generator().manual_seed(seed)).readings.flatten().tolist()


def kept_in(world, name):
    return {name: property(lambda _: world[name], lambda _, value: world.update({name: value}))}


class Centred(ObservationWrapper):
    def __init__(self, env, seen):
        super().__init__(env)
        self.seen = seen

    def observation(self, observation):
        self.seen += [observation[0], 1]
        return observation - self.seen[0] / self.seen[1]


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (
            lambda env: wrappers.RecordEpisodeStatistics(wrappers.NormalizeObservation(env)),
            "NormalizeObservation",
        ),
        (wrappers.NormalizeReward, "NormalizeReward"),
        (
            lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(Centred(env, np.zeros(2)), 9)),
            "Centred",
        ),
        (partial(Centred, seen=np.zeros(2)), "Centred"),
    ],
)
def test_a_wrapper_that_keeps_statistics_is_named(lift, wrap, name):
    with pytest.raises(MempiError, match=f"the wrapper {name} .* register the environment without it"):
        GymSimulator(lift(wrap=wrap, **ANALOGUE))


@pytest.mark.filterwarnings("error:.*(seed|copies)")
def test_wrappers_that_forget_at_reset_raise_no_alarm(lift):
    id = lift(
        wrap=lambda env: wrappers.RecordEpisodeStatistics(wrappers.FrameStackObservation(env, 2)), **ANALOGUE
    )
    simulator = GymSimulator(id)
    assert (len(simulator.sensors), simulator.max_batch) == (2, None)


def test_shared_state_is_stepped_one_episode_at_a_time(lift, solved):
    with pytest.warns(UserWarning, match="its copies share state"):
        simulator = GymSimulator(lift(**kept_in({}, "floor")))
    assert set(simulator.drive(solved(simulator, batch=1)[1], 30, 0)) == {0, -1}
    with pytest.raises(MempiError, match="cannot run side by side"):
        starts(simulator, 0)


def test_a_shared_clock_is_noticed(lift):
    assert GymSimulator(lift(40, over=lambda self: self.clock >= 30, **kept_in({}, "clock"))).max_batch == 1


@pytest.mark.parametrize("shares", [False, True])
def test_without_a_working_seed_the_cause_is_named_and_sharing_is_still_told(lift, shares):
    hidden = np.random.default_rng(0)
    members = kept_in({}, "floor") if shares else {}
    with pytest.warns(UserWarning, match="different tables, since Lift has randomness"):
        simulator = GymSimulator(lift(start=lambda _: int(hidden.integers(5)), **members))
    assert simulator.max_batch == (1 if shares else None)


def test_an_env_that_allows_one_copy_is_closed_before_the_next(lift, solved):
    port = []

    def connect(self):
        if port:
            raise OSError("in use")
        port.append(self)

    with pytest.warns(UserWarning, match="a second copy cannot be made"):
        simulator = GymSimulator(lift(__init__=connect, close=lambda _: port.clear()))
    assert set(simulator.drive(solved(simulator, batch=1)[1], 30, 0)) == {0, -1}
    assert not port


@pytest.mark.filterwarnings("error:.*(seed|copies)")
@pytest.mark.parametrize(
    "members",
    [
        {"start": lambda _: np.random.randint(5)},
        {"start": lambda _: random.randrange(5)},
        {"start": lambda _: int(torch.randint(5, ()))},
        {"start": lambda self: int(self.observation_space.sample())},
        {
            "__init__": lambda self: setattr(self, "dice", np.random.default_rng()),
            "start": lambda self: int(self.dice.integers(5)),
        },
        {
            "__init__": lambda self: setattr(self, "dice", np.random.RandomState(7)),
            "start": lambda self: self.dice.randint(5),
        },
        {"start": lambda self: np.random.RandomState(self.np_random_seed).randint(5)},
    ],
)
def test_the_seed_decides_the_episodes_wherever_they_are_drawn(lift, members):
    id = lift(**members)
    one, other = GymSimulator(id), GymSimulator(id)
    assert starts(one, 0) == starts(other, 0) != starts(one, 1)
    assert len(set(starts(one, 0))) > 2
    assert [finding.verdict for finding in check_simulator(one) if finding.topic == "seed"] == ["ok"]


def test_what_reset_does_not_clear_is_named(lift):
    def start(self):
        self.trips += 1
        return self.trips % 5

    with pytest.warns(UserWarning, match="Lift keeps something from earlier episodes"):
        GymSimulator(lift(trips=0, start=start))


@pytest.mark.parametrize(
    ("members", "sign"),
    [
        ({"reset": lambda self: 0}, "Lift.reset does not take seed"),
        ({"reset": lambda self, **_: 0}, "reset does not return"),
        ({"step": lambda self, action: (0, 0.0, False, {})}, "step returns 4 values"),
    ],
)
@pytest.mark.parametrize("limit", [4, None])
def test_the_old_api_is_named(lift, members, sign, limit):
    with pytest.raises(MempiError, match=f"old Gym API, since .*{sign}.*; port it"):
        GymSimulator(lift(limit, **members))


def test_a_recipe_can_be_sent_to_another_process():
    simulator = GymSimulator("Pendulum-v1", parameters={"m": 2}, state={"mass": {"source": "m"}}, cells=8)
    assert Copy(pickle.loads(pickle.dumps(simulator._envs.recipe))).reset(0)[3] == 2
