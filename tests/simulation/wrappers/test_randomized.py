import runpy
from math import nan
from pathlib import Path
from statistics import fmean

import pytest
import torch
from hydra import compose, initialize_config_dir
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks.trust import transfer
from mempi_torch import Actuator, MempiError, Randomized, Sensor, Shape, Simulator, Step, export_policy, train
from mempi_torch.training.config import Config, build_source, typed
from simulators.line_follower import LineFollower
from simulators.maze import Maze
from simulators.pendulum import Pendulum

CONF = Path(__file__).parents[3] / "conf"
ALL_FAULTS = {
    "noise": {"clock": 0.1, "gear": 0.2},
    "bias": {"clock": 0.5},
    "dropout": {"clock": 0.3},
    "delay": [0, 2],
}


class Clock(Simulator):
    """Counts steps, and keeps the commands that reached it. The reward is `gain`."""

    horizon, discount, time_step, readings_follow_state = 6, 0.9, 0.125, True

    def __init__(self, dtype=torch.float32, start=0):
        self.gain, self.dtype, self.start = 1.0, dtype, start
        clock = Sensor.uniform("clock", 0, 6, 6)
        self.sensors = [
            clock,
            Sensor.change("tick", clock, [0.5]),
            Sensor.discrete("bit", 2),
            Sensor("gear", values=[-1, 2, 5]),
        ]
        self.actuators = [Actuator("left", [1, 2, 3], safe=2), Actuator("right", [10, 20])]
        self.state_bins = [Sensor.discrete("steps", 7)]

    def reset(self, episodes, generator):
        state = torch.full((episodes, 3), self.start, dtype=self.dtype, device=generator.device)
        return Step(state, self._readings(state))

    def step(self, state, commands, stage, generator):
        assert state.dtype == self.dtype
        state = torch.cat([state[:, :1] + 1, commands.to(self.dtype)], 1)
        return Step(state, self._readings(state), torch.ones_like(commands[:, 0]) * self.gain)

    def _readings(self, state):
        steps = state[:, 0] - self.start
        return torch.stack([steps, torch.zeros_like(steps), torch.full_like(steps, 2)], 1)

    def terminal_value(self, state):
        return state[:, 0] * self.gain

    def draw(self, states):
        return [[Shape([(steps, 0)], self.gain)] for steps in states[:, 0].tolist()]


class Guess(Simulator):
    """A hidden bit flips at each step and is seen. Naming it earns 1."""

    horizon = 10

    def __init__(self):
        self.sensors = self.state_bins = [Sensor.discrete("bit", 2)]
        self.actuators = [Actuator.discrete("guess", 2)]

    def reset(self, episodes, generator):
        bit = torch.randint(2, (episodes, 1), generator=generator)
        return Step(bit, bit)

    def step(self, state, commands, stage, generator):
        return Step(1 - state, 1 - state, (commands == state)[:, 0].float())


def played(simulator, commands=((1, 10),) * 5, episodes=20_000, seed=0):
    generator = torch.Generator().manual_seed(seed)
    steps = [simulator.reset(episodes, generator)]
    for stage, command in enumerate(commands):
        batch = torch.tensor(command, dtype=torch.float32).expand(episodes, -1)
        steps.append(simulator.step(steps[-1].state, batch, stage, generator))
    return steps


def readings(sensor, **settings):
    """[6, B]."""
    return torch.stack([step.readings[:, sensor] for step in played(Randomized(Clock(), **settings))])


def configured(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = typed(Config, compose("config", [*overrides, "name=test"]))
    return config, build_source(config, torch.device("cpu"))


def test_without_settings_nothing_changes():
    plain, wrapped = (
        played(simulator, [(1,)] * 3, 5) for simulator in (Pendulum(), Randomized(Pendulum(), delay=0))
    )
    torch.testing.assert_close(wrapped, plain, rtol=0, atol=0)


def test_a_parameter_is_uniform_over_episodes_and_constant_within_one():
    simulator = Randomized(Clock(), {"gain": [2, 4]})
    _, first, *_, last = played(simulator)
    assert torch.equal(first.reward, last.reward)
    assert first.reward.quantile(torch.tensor([0, 0.25, 0.5, 1])).tolist() == pytest.approx(
        [2, 2.5, 3, 4], abs=0.03
    )
    torch.testing.assert_close(simulator.terminal_value(last.state), 5 * last.reward)


def test_drawn_parameters_travel_with_the_state():
    simulator, generator = Randomized(Clock(), {"gain": [1, 2]}), torch.Generator().manual_seed(0)
    state, commands = simulator.reset(5, generator).state, torch.zeros(5, 2)
    gains = simulator.step(state, commands, 0, generator).reward
    simulator.reset(9, generator)
    assert torch.equal(simulator.step(state[[3, 0]], commands[:2], 0, generator).reward, gains[[3, 0]])
    assert torch.equal(state[:, -1], gains) and len(gains.unique()) == 5


def test_fixed_parameters_equal_a_simulator_built_with_them():
    fixed, built = Randomized(Pendulum(), {"g": 12, "mass": 1.3}), Pendulum(g=12, mass=1.3)
    state = played(fixed, [], 5)[0].state
    following = [
        simulator.step(state, torch.ones(5, 1), 0, torch.Generator()) for simulator in (fixed, built)
    ]
    torch.testing.assert_close(*following)


def test_the_wrapped_simulator_is_left_alone_even_if_it_nests_its_parameters():
    class Nested(Clock):
        def set_parameters(self, parameters):
            self.nested.update(parameters)
            super().set_parameters(parameters)

    clock = Nested()
    clock.nested = {}
    rewards = [
        played(wrapper, episodes=3)[1].reward.tolist()
        for wrapper in [Randomized(clock, {"gain": 3}), Randomized(clock), clock]
    ]
    assert rewards == [[3] * 3, [1] * 3, [1] * 3]
    assert (clock.gain, clock.nested) == (1.0, {})


def test_noise_is_drawn_for_each_step_and_only_for_its_sensor():
    errors = readings(0, noise={"clock": 0.2}) - torch.arange(6)[:, None]
    torch.testing.assert_close(errors.cov(), 0.04 * torch.eye(6), atol=0.002, rtol=0)
    assert errors.mean().abs() < 0.003
    assert (readings(2, noise={"clock": 0.2}) == 2).all()


@pytest.mark.parametrize(
    ("sensor", "name", "shares"), [(1, "bit", {0: 0.7, 1: 0.3}), (2, "gear", {-1: 0.15, 2: 0.7, 5: 0.15})]
)
def test_noise_on_a_discrete_sensor_is_the_chance_of_another_reading(sensor, name, shares):
    values, counts = readings(sensor, noise={name: 0.3}).unique(return_counts=True)
    assert dict(zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True)) == pytest.approx(
        shares, abs=0.01
    )


def test_bias_lasts_an_episode():
    errors = readings(0, bias={"clock": 0.5}) - torch.arange(6)[:, None]
    torch.testing.assert_close(errors, errors[:1].expand(6, -1))
    assert errors[0].quantile(torch.tensor([0, 0.75, 1])).tolist() == pytest.approx(
        [-0.5, 0.25, 0.5], abs=0.02
    )


def test_a_lost_reading_repeats_the_last_report_with_its_noise():
    reports = readings(0, dropout={"clock": 0.3}, noise={"clock": 0.01})
    lost = reports[1:] == reports[:-1]
    assert lost.float().mean(1).tolist() == pytest.approx([0.3] * 5, abs=0.015)
    assert (reports - torch.arange(6)[:, None])[1:][~lost].abs().max() < 0.1
    assert (readings(0, dropout={"clock": 1}) == 0).all()


def test_commands_arrive_late_after_the_safe_ones():
    simulator = Randomized(Clock(), delay=2)
    steps = played(simulator, [(3, 20), (1.25, 10), (1, 20), (3, 10)], 1)
    arrived = [simulator.wrapped_state(step.state)[0, 1:].tolist() for step in steps[1:]]
    assert arrived == [[2, 10], [2, 10], [3, 20], [1.25, 10]]
    assert [variable.bins for variable in simulator.state_bins] == [1, 6, 6, 7]
    assert steps[2].state[0, :4].tolist() == [0, 5, 0, 2]


def test_a_range_of_delays_is_drawn_once_for_each_episode():
    simulator = Randomized(Clock(), delay=[0, 2])
    steps = played(simulator, [(stage, 10) for stage in range(5)])
    delays = torch.stack(
        [stage - simulator.wrapped_state(steps[stage + 1].state)[:, 1] for stage in (2, 3, 4)]
    )
    assert (delays == steps[-1].state[:, 0]).all()
    assert (delays[0].long().bincount() / 20_000).tolist() == pytest.approx([1 / 3] * 3, abs=0.015)


def test_training_learns_to_act_ahead_of_a_delay():
    result = train(Randomized(Guess(), delay=1), episodes=200, iterations=2, device="cpu")
    assert result.policy.table[:-1].tolist() == [[1, 0]] * 9
    assert result.summary["return"] == pytest.approx(9.5, abs=0.1)


@pytest.mark.parametrize(
    ("dtype", "start"),
    [(torch.int64, 2**60 + 1), (torch.uint8, 200), (torch.float64, 2**40 + 1), (torch.float16, 0)],
)
def test_any_type_of_state_survives_and_meets_the_same_faults(dtype, start):
    simulator = Randomized(Clock(dtype, start), **ALL_FAULTS)
    steps, usual = played(simulator, episodes=50), played(Randomized(Clock(), **ALL_FAULTS), episodes=50)
    assert simulator.wrapped_state(steps[-1].state)[:, 0].tolist() == [start + 5] * 50
    assert torch.equal(steps[-1].readings, usual[-1].readings)


def test_the_seed_decides_everything_and_a_step_leaves_its_state_alone():
    simulator = Randomized(Clock(), {"gain": [1, 2]}, **ALL_FAULTS)
    first, again, other = (played(simulator, episodes=50, seed=seed) for seed in (0, 0, 1))
    torch.testing.assert_close(first, again, rtol=0, atol=0)
    assert not torch.equal(first[-1].readings, other[-1].readings)
    assert torch.equal(first[0].state, played(simulator, [], 50)[0].state)


def test_wrappers_nest():
    inner = Randomized(Clock(), delay=1)
    outer = Randomized(inner, {"gain": 3}, delay=1)
    steps = played(outer, [(3, 20)] * 3, 1)
    assert [inner.wrapped_state(outer.wrapped_state(step.state))[0, 1].item() for step in steps[1:]] == [
        2,
        2,
        3,
    ]
    assert (steps[1].reward.item(), played(inner, episodes=1)[1].reward.item()) == (3, 1)


def test_passes_on_the_declarations_and_the_drawing():
    clock = Clock()
    clock.time_invariant, clock.time_invariant_rewards = False, True
    simulator = Randomized(clock, {"gain": [2, 3]}, **ALL_FAULTS)
    for name in Simulator.__annotations__.keys() - {"state_bins", "readings_follow_state"}:
        assert getattr(simulator, name) == getattr(clock, name)
    states = torch.cat([step.state for step in played(simulator, episodes=1)])
    assert simulator.draw(states) == [[Shape([(steps, 0)], 1.0)] for steps in range(6)]


def test_a_delay_gives_no_state_bins_to_a_simulator_without_any():
    clock = Clock()
    clock.state_bins = ()
    assert not Randomized(clock, delay=1).state_bins


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"noise": {"clock": 1}, "delay": [0, 1], "parameters": {"gain": 2}}, True),
        ({"bias": {"clock": 1}}, False),
        ({"dropout": {"bit": 0.1}}, False),
        ({"parameters": {"gain": [1, 2]}}, False),
    ],
)
def test_readings_follow_the_state_unless_something_hidden_lasts(settings, expected):
    assert Randomized(Clock(), **settings).readings_follow_state is expected


class MetaGenerator(torch.Generator):
    device = torch.device("meta")


@pytest.mark.parametrize(
    ("simulator", "settings"),
    [
        (Clock(torch.int64), {"parameters": {"gain": [1, 2]}, **ALL_FAULTS}),
        (LineFollower(), {"parameters": {"top_speed": [0.3, 0.5]}, "noise": {"left": 0.1}, "delay": 1}),
        (Maze("S.G"), {"dropout": {"wall_east": 0.1}}),
    ],
)
def test_stays_on_the_device_and_never_reads_a_value_back(simulator, settings):
    pytest.importorskip("torch", "2.13", reason="fake tensors are torch's internals")
    simulator, generator = Randomized(simulator, **settings), MetaGenerator()
    with FakeTensorMode(allow_non_fake_inputs=True):
        commands = torch.zeros(4, len(simulator.actuators), device="meta")
        step = simulator.step(simulator.reset(4, generator).state, commands, 0, generator)
    assert {step.state.device.type, step.readings.device.type, step.reward.device.type} == {"meta"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"parameters": {"mass": [1, 2]}},
            "randomize.parameters: Clock has no parameter 'mass'; it has: gain",
        ),
        ({"parameters": {"gain": [2, 1]}}, r"parameters.gain: low \(2\) must not be above high \(1\)"),
        ({"parameters": {"gain": [1, 2, 3]}}, r"gain must be a number or \[low, high\], not \[1, 2, 3\]"),
        ({"parameters": {"gain": "12"}}, "not '12'"),
        ({"parameters": {"gain": [0, nan]}}, "gain must be finite"),
        ({"parameters": {"horizon": [1, 2]}}, "horizon: that is a declaration"),
        ({"parameters": {"time_step": [1, 2]}}, "time_step: that is a declaration"),
        ({"parameters": [1, 2]}, "randomize.parameters must give values by name"),
        ({"noise": 0.1}, "randomize.noise must give values by name"),
        ({"noise": {"clok": 1}}, "noise.clok: there is no such sensor; there are: clock, bit, gear"),
        ({"noise": {"tick": 1}}, "works this out from 'clock'"),
        ({"noise": {"clock": -1}}, "noise.clock must be at least 0, not -1"),
        ({"noise": {"clock": True}}, "noise.clock must be a number, not True"),
        ({"noise": {"bit": 2}}, "noise.bit is a chance"),
        ({"bias": {"bit": 1}}, "a discrete sensor can have noise, but no bias"),
        ({"dropout": {"clock": 1.5}}, "dropout.clock is a chance"),
        ({"delay": -1}, "whole steps from 0 to 64"),
        ({"delay": 0.5}, "whole steps from 0 to 64"),
        ({"delay": 10**9}, "whole steps from 0 to 64"),
        ({"delay": [2, 1]}, r"randomize.delay: low \(2\)"),
    ],
)
def test_refuses_bad_settings_in_one_line(settings, message):
    with pytest.raises(MempiError, match=message) as error:
        Randomized(Clock(), **settings)
    assert "\n" not in str(error.value)


def test_names_the_wrapped_simulator_when_its_shapes_are_wrong():
    clock = Clock()
    clock.sensors = clock.sensors[:2]
    with pytest.raises(MempiError, match=r"Clock\.reset: readings must be a tensor \[3, 1\]"):
        played(Randomized(clock, bias={"clock": 1}), episodes=3)


@pytest.mark.parametrize("name", ["pendulum", "line_follower"])
def test_a_preset_fits_its_env_and_takes_further_settings(name):
    _, simulator = configured(f"env={name}", f"randomize={name}", "randomize.delay=[0,1]")
    steps = played(simulator, [(1,) * len(simulator.actuators)], 50)
    assert set(steps[-1].state[:, 0].tolist()) == {0, 1}


def test_a_table_from_the_randomised_cart_pole_balances_mujoco(tmp_path):
    pytest.importorskip("gymnasium")
    pytest.importorskip("mujoco")
    config, simulator = configured("experiment=cartpole_to_mujoco")
    result = train(
        simulator, iterations=6, horizon=config.horizon, stationary=config.stationary, device="cpu"
    )
    export_policy(result.policy, "python", tmp_path)
    controller = runpy.run_path(str(tmp_path / "policy.py"))["Controller"]()
    assert fmean(transfer.mujoco_returns(controller, range(5))) >= 950
