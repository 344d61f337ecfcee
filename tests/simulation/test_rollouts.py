import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import (
    Actuator,
    Controller,
    Memory,
    MempiError,
    Policy,
    Sensor,
    Simulator,
    Step,
    evaluate,
    exact_return,
    random_model,
)
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation import rollouts
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.simulation.score import Score, behaviour_of, score_table
from simulators.tiger import tiger


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


class Countdown(Simulator):
    """Episode k earns 1 for k + 1 steps and ends. After that it gives only NaN."""

    horizon = 5
    sensors = state_bins = (Sensor("left", [0.5]),)
    actuators = (Actuator("push", [1, 2, 3, 4], safe=7),)

    def reset(self, episodes, generator):
        left = torch.arange(1.0, episodes + 1)[:, None]
        return Step(left, left)

    def step(self, state, commands, stage, generator):
        left = torch.where(state > 0, state - 1, torch.nan)
        return Step(left, left, left[:, 0] * 0 + 1, left[:, 0] == 0)

    def terminal_value(self, state):
        return 10 * state[:, 0]


def chunks(simulator, episodes, behaviour=None, **problem):
    behaviour = behaviour or Behaviour(torch.zeros(1, 2, dtype=torch.int64))
    return list(
        Problem(simulator, **problem).rollouts.chunks(behaviour, episodes, seeded(), with_states=True)
    )


@pytest.mark.parametrize("chunk_steps", [7, 14, 1000])
def test_an_ended_episode_earns_nothing_more(monkeypatch, chunk_steps):
    monkeypatch.setattr(rollouts, "CHUNK_STEPS", chunk_steps)
    parts = chunks(Countdown(), 7, discount=0.5)
    assert parts[-1].returns.tolist() == [1, 1.5, 1.75, 1.875, 1.9375, 1.9375 + 10 / 32, 1.9375 + 20 / 32]
    assert sum(part.steps for part in parts) == 1 + 2 + 3 + 4 + 5 + 5 + 5
    assert max(part.entries.numel() for part in parts) <= chunk_steps


def test_a_batch_stops_soon_after_its_last_episode():
    assert sum(len(part.entries) for part in chunks(Countdown(), 3, horizon=10_000)) == 32


def test_episodes_come_in_batches():
    assert [len(part.returns) for part in chunks(Countdown(), 25, batch=10)] == [10, 10, 5]


def test_epsilon_soft_actions_have_the_right_frequencies():
    behaviour = Behaviour(torch.full((1, 2), 2), [0.0, 0.4, 1.0, 0.0, 0.0])
    (chunk,) = chunks(Countdown(), 40_000, behaviour, batch=40_000)
    shares = torch.stack([row.bincount(minlength=4) for row in chunk.entries[:3]]) / 40_000
    assert torch.allclose(shares, torch.tensor([[0, 0, 1, 0], [0.1, 0.1, 0.7, 0.1], [0.25] * 4]), atol=0.01)


@pytest.mark.parametrize("memory", [Memory(), Memory("learned", 3), Memory("window", 2, actions=True)])
@pytest.mark.parametrize(
    "model", [tiger(horizon=4), random_model(4, 3, 2, 4, seed=1)], ids=["tiger", "random"]
)
def test_a_sampled_model_earns_its_exact_return(model, memory):
    problem = Problem(model, memory=memory)
    table = torch.randint(problem.interface.entries, (4, problem.interface.columns), generator=seeded())
    score = score_table(problem.rollouts, table, 40_000, seeded())
    assert abs(score.mean - exact_return(Policy(table, problem.interface), model)) < 4 * score.standard_error


@pytest.mark.parametrize("after_horizon", ["repeat", "hold", "safe"])
@pytest.mark.parametrize("memory", [Memory(), Memory("learned", 2), Memory("window", 3, actions=True)])
def test_rollouts_command_what_the_controller_would(memory, after_horizon):
    class Recorder(Simulator):
        horizon, actuators = 9, (Actuator("a", [1, 2], safe=0), Actuator("b", [5, 6, 7]))
        sensors = (x := Sensor("x", [0.5]), Sensor.change("dx", x, [0], lag=2))

        def reset(self, episodes, generator):
            self.readings, self.commands = torch.rand(10, episodes, 1, generator=generator), []
            return Step(self.readings[0], self.readings[0])

        def step(self, state, commands, stage, generator):
            self.commands.append(commands)
            return Step(state, self.readings[stage + 1], state[:, 0])

    simulator = Recorder()
    problem = Problem(simulator, memory=memory)
    table = torch.randint(problem.interface.entries, (4, problem.interface.columns), generator=seeded())
    policy = Policy(table, problem.interface, after_horizon=after_horizon)
    list(problem.rollouts.chunks(behaviour_of(policy, problem.rollouts), 5, seeded()))
    for episode in range(5):
        controller = Controller(policy)
        expected = [list(controller.step(readings)) for readings in simulator.readings[:9, episode].tolist()]
        assert torch.stack(simulator.commands)[:, episode].tolist() == expected


def test_steps_in_unseen_cells_are_counted():
    interface = Interface(Countdown.sensors, Countdown.actuators)
    seen = torch.tensor([[True, False]] + [[True, True]] * 4)
    policy = Policy(torch.zeros(5, 2, dtype=torch.int64), interface, seen=seen)
    assert evaluate(policy, Countdown(), episodes=3, device="cpu").unseen_share == 3 / 6


@settings(max_examples=30)
@given(st.lists(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=5), min_size=1, max_size=4))
def test_scores_add_up_to_the_score_of_all(batches):
    def scored(values):
        values = torch.tensor(values, dtype=torch.float64)
        return Score(len(values), float(values.mean()), float(((values - values.mean()) ** 2).sum()))

    total, whole = sum(map(scored, batches), Score()), scored([x for batch in batches for x in batch])
    assert (total.mean, total.ci95) == pytest.approx((whole.mean, whole.ci95), abs=1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda step: step._replace(reward=step.reward * torch.nan), "NaN for the reward at step 0"),
        (lambda step: step._replace(readings=step.readings * torch.nan), "NaN for sensor 'left' at step 1"),
        (
            lambda step: Step(step.state * torch.nan, torch.ones(9, 1), torch.ones(9)),
            "NaN for state variable",
        ),
        (
            lambda step: step._replace(reward=step.reward[:, None]),
            r"reward must be a tensor \[9\], not \[9, 1\]",
        ),
        (lambda step: step._replace(terminated=step.reward), "terminated must be bool"),
        (tuple, "must return a Step"),
        (
            lambda step: 1 / 0,
            r"Spoilt.step raised ZeroDivisionError: division by zero \(test_rollouts.py:\d+\)",
        ),
    ],
)
def test_a_faulty_simulator_is_named(spoil, message):
    class Spoilt(Countdown):
        def step(self, *arguments):
            return spoil(super().step(*arguments))

    with pytest.raises(MempiError, match=message):
        chunks(Spoilt(), 9)
