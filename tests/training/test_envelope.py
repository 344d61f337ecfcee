"""The envelope of readings whose ranges are known beforehand."""

from dataclasses import replace
from math import inf, pi

import pytest
import torch
from omegaconf import OmegaConf

from mempi_torch import Actuator, MempiError, Policy, Sensor, Simulator, Step, train
from mempi_torch.cli.configuration import composed
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import with_sources
from mempi_torch.policy.envelope import OPEN, outside
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.training.checkpoint import fingerprint
from mempi_torch.training.envelope import measured_envelope
from mempi_torch.training.resume import resumed_config, stored_form
from simulators.pendulum import Pendulum


class Gauges(Simulator):
    """Only `lean` follows the command, and an episode ends when that passes 1."""

    horizon, max_batch = 200, 100
    actuators = (Actuator("push", [-1, 0, 1]),)
    sensors = (
        *map(Sensor, ["lean", "shake", "count", "walk", "setpoint", "constant"]),
        Sensor("hanging", wrap=(-pi, pi)),
        Sensor("spinning", wrap=(-pi, pi)),
        Sensor.discrete("switch", 2),
    )

    def reset(self, episodes, generator):
        state = torch.rand(episodes, 4, generator=generator) * torch.tensor([0.0, 1000, 0, 1])
        return Step(state, self.read(state, generator))

    def step(self, state, commands, stage, generator):
        lean, count, walk, setpoint = state.unbind(1)
        noise, jump, wish = torch.rand(3, len(state), generator=generator)
        lean, setpoint = lean + commands[:, 0] * 0.05 * noise, torch.where(jump < 1 / 75, wish, setpoint)
        state = torch.stack([lean, count + 0.1, walk + noise - 0.5, setpoint], 1)
        return Step(state, self.read(state, generator), noise, lean > 1)

    def read(self, state, generator):
        shake = torch.rand(len(state), generator=generator) * 2 - 1
        others = [shake * 0 + 5, pi + 0.2 * shake, pi * shake, shake > 0]
        return torch.stack([state[:, 0], 10 + shake, *state.T[1:], *others], 1)


AT_REST = Policy(torch.ones(1, 2, dtype=torch.int64), Interface(Gauges.sensors, Gauges.actuators), True)


@pytest.mark.parametrize("seed", range(4))
def test_has_a_margin_or_the_limit_that_ends_episodes_and_none_for_what_drifts(seed):
    envelope = measured_envelope(Problem(Gauges()), AT_REST, seed, 10**7).envelope
    lean, shake, count, walk, setpoint, constant, hanging, spinning, switch = envelope
    assert lean[0] == -OPEN and 1 < lean[1] < 1.05
    assert shake == pytest.approx((7, 13), abs=0.08) and setpoint == pytest.approx((-1, 2), abs=0.2)
    assert [end % (2 * pi) for end in hanging] == pytest.approx([pi - 0.6, pi + 0.6], abs=0.02)
    assert count is walk is constant is spinning is switch is None
    assert outside(envelope, Gauges.sensors, [-9, 10, 1e9, 1e9, 0, 0, 0.3 - pi, 0, 0]) == []


def test_a_simulator_that_fails_leaves_no_envelope():
    broken = Gauges()
    broken.read = lambda *_: 1 / 0
    assert measured_envelope(Problem(broken), AT_REST, 0, 0) == ([None] * 9, ())


def test_training_on_declared_bins_stores_one():
    quick = {"episodes": 50, "iterations": 1, "scoring_episodes": 4, "evaluation_episodes": 4, "horizon": 40}
    angle, (low, high) = train(Pendulum(state_resolution=8), **quick).policy.envelope
    assert angle is None and -30 < low < -8 and 8 < high < 30  # its speed is clipped at 8


def gauges_with(**changes):
    gauges = Gauges()
    gauges.sensors = [replace(sensor, **changes.get(sensor.name, {})) for sensor in gauges.sensors]
    return Problem(gauges)


def test_declared_limits_stand_and_draw_a_warning_only_if_sound_episodes_cross_them():
    problem = gauges_with(
        shake={"limits": (None, 10.5)}, count={"limits": (-1, 2000)}, hanging={"limits": (2.75, 3.5)}
    )
    with pytest.warns(
        UserWarning, match="'shake' crosses its declared limits in 16 of the table's 16"
    ) as said:
        envelope = measured_envelope(problem, AT_REST, 0, 0).envelope
    assert len(said) == 1 and (envelope[1], envelope[2], envelope[6]) == (
        (-OPEN, 10.5),
        (-1, 2000),
        (2.75, 3.5),
    )
    assert fingerprint(problem) == fingerprint(Problem(Gauges()))


def test_a_resumed_run_may_change_a_sensors_limits_but_not_its_other_settings(tmp_path):
    stored = OmegaConf.to_container(composed([])) | {"env": {"sensors": {"arm": {"noise": 1}}}}
    (tmp_path / "config.yaml").write_text(stored_form(stored))
    arm = {"noise": 2, "limits": [-1, 1]}
    given = OmegaConf.create({"resume": str(tmp_path), "env": {"sensors": {"arm": arm}}})
    assert resumed_config(given, ["env.sensors.arm.limits"]).env.sensors.arm == {
        "noise": 1,
        "limits": [-1, 1],
    }
    with pytest.raises(MempiError, match="noise=1, not 2"):
        resumed_config(given, ["env"])


def test_hard_stops_narrow_the_measured_limits_and_never_widen_them():
    problem = gauges_with(shake={"travel": (9, 11)}, constant={"travel": (0, 4.5)}, lean={"travel": (-5, 5)})
    lean, shake, _, _, _, constant, *_ = measured_envelope(problem, AT_REST, 0, 10**6).envelope
    assert shake == pytest.approx((8.9, 11.1)) and lean[0] == -5.5 and 1 < lean[1] < 1.05
    assert constant == pytest.approx((-0.725, 5.225))  # it reads 5, which is 0.5 beyond its stop


@pytest.mark.parametrize(("last_reward", "highest"), [(0, 3), (1000, 60)])
def test_episodes_that_fail_set_no_limits_but_those_that_reach_a_goal_do(last_reward, highest):
    class Wild(Simulator):
        """Every fourth episode shakes 20 times as much, and ends early at a reading of 0."""

        horizon, sensors, actuators = 100, (Sensor("shake"),), Gauges.actuators

        def reset(self, episodes, generator):
            return Step((torch.arange(episodes) % 4 == 0).float()[:, None], torch.zeros(episodes, 1))

        def step(self, state, commands, stage, generator):
            ends = (state[:, 0] > 0) & (stage == 50)
            shake = (torch.rand(state.shape, generator=generator) * 2 - 1) * (1 + 19 * state)
            return Step(state, shake * (stage != 50), 1.0 + last_reward * ends, ends)

    policy = Policy(torch.ones(1, 1, dtype=torch.int64), Interface(Wild.sensors, Wild.actuators), True)
    (limits,) = measured_envelope(Problem(Wild()), policy, 0, 0).envelope
    assert limits == pytest.approx((-highest, highest), rel=0.05)


def test_every_continuous_constructor_takes_limits():
    source = Sensor.learned("x", limits=(-inf, 2))
    sensors = [Sensor.uniform("x", 0, 1, 2, limits=[None, 2]), Sensor.mirrored("x", [1], limits=(None, 2))]
    sensors += [source, with_sources([Sensor.change("dx", source)])[0]]
    assert [sensor.limits for sensor in sensors] == [(-OPEN, 2)] * 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"limits": 0.6}, r"must be \(low, high\)"),
        ({"limits": (1, -1)}, "must increase"),
        ({"limits": ("low", 1)}, "must be a list of numbers"),
        ({"limits": (0, 7), "wrap": (-pi, pi)}, "less than a turn"),
        ({"limits": (0, 1), "count": 2}, "only for a continuous sensor"),
        ({"limits": (0, 1), "change_of": "y"}, "belong on 'y'"),
    ],
)
def test_bad_limits_are_refused(settings, message):
    with pytest.raises(MempiError, match=f"sensor 'x': limits .*{message}"):
        Sensor("x", **settings)
