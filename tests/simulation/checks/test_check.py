import random
from argparse import Namespace

import numpy as np
import pytest
import torch

from mempi_torch import Actuator, Randomized, Sensor, Simulator, Step
from mempi_torch.cli.check import run
from mempi_torch.cli.configuration import CONFIG_FOLDER
from mempi_torch.simulation.checks.check import check_simulator


class Drift(Simulator):
    """A sound simulator. `fault` gets each Step, the state before it and the stage, and may spoil it."""

    horizon = 20

    def __init__(self, fault=lambda step, state, stage: step, **declarations):
        self.fault = fault
        self.sensors = self.state_bins = [Sensor.uniform("x", -3, 3, 8)]
        self.actuators = [Actuator("push", [-0.1, 0.1])]
        vars(self).update(declarations)

    def reset(self, episodes, generator):
        state = torch.randn(episodes, 1, generator=generator)
        return Step(state, state.clone())

    def step(self, state, commands, stage, generator):
        moved = state + commands
        return self.fault(Step(moved, moved.clone(), -moved[:, 0].abs()), state, stage)


def replacing(name, change):
    return lambda step, state, stage: step._replace(**{name: change(getattr(step, name), stage)})


def problems(simulator):
    return [(f.verdict, f.topic, f.message) for f in check_simulator(simulator) if f.verdict != "ok"]


def test_a_sound_simulator_passes_every_part():
    findings = check_simulator(Drift())
    assert {finding.verdict for finding in findings} == {"ok"}
    assert len({finding.topic for finding in findings}) == 8


@pytest.mark.parametrize(
    ("fault", "topic", "message"),
    [
        (lambda step, *_: tuple(step), "tensors", "must return a Step"),
        (replacing("reward", lambda x, _: x[:, None]), "tensors", "reward must be a tensor [37]"),
        (replacing("reward", lambda x, _: x.squeeze()), "tensors", "reward must be a tensor [1], not []"),
        (replacing("readings", lambda x, t: x.T if t == 9 else x), "tensors", "not [1, 37]"),
        (replacing("readings", lambda x, _: x.half()), "tensors", "readings is torch.float16"),
        (replacing("readings", lambda x, _: x.to("meta")), "tensors", "make it on generator.device"),
        (replacing("state", lambda x, _: x.double()), "tensors", "keep the shape and dtype"),
        (lambda step, *_: step._replace(terminated=step.reward * 0), "tensors", "terminated must be bool"),
        (lambda step, state, _: step._replace(state=state.add_(1)), "in place", "earlier state in place"),
        (replacing("reward", lambda x, _: x.sqrt()), "values", "NaN for the reward at step 0"),
        (replacing("readings", lambda x, _: x.sqrt()), "values", "NaN for sensor 'x' at step 1"),
        (replacing("reward", lambda x, _: x + torch.rand(1)), "seed", "global stream of torch"),
        (replacing("reward", lambda x, _: x + np.random.rand()), "seed", "global stream of NumPy"),
        (replacing("reward", lambda x, _: x + random.random()), "seed", "global stream of Python"),
        (replacing("reward", lambda x, _: x + random.Random().random()), "seed", "gave different rewards"),
        (replacing("state", lambda x, t: x + 0.1 * (t == 17)), "time", "set time_invariant = False"),
        (replacing("reward", lambda x, t: x * t), "time", "set time_invariant_rewards = False"),
        (replacing("readings", lambda x, _: x * 180), "sensor bins", "'x' is outside its edges in 9"),
        (replacing("state", lambda x, _: x + 30), "state bins", "'x' is outside its edges in 9"),
        (lambda *_: 1 / 0, "contract", "Drift.step raised ZeroDivisionError"),
    ],
)
def test_each_fault_is_named(fault, topic, message):
    found = problems(Drift(fault))
    assert any(v == "FAILED" and t == topic and message in m for v, t, m in found), found


def test_a_discrete_reading_must_be_in_range():
    ((_, topic, message),) = problems(Drift(sensors=[Sensor.discrete("x", 3)]))
    assert topic == "values" and "whose values are 0 to 2" in message


def test_bins_that_are_far_too_wide_only_warn():
    ((verdict, _, message),) = problems(Drift(sensors=[Sensor.uniform("x", -180, 180, 12)]))
    assert verdict == "warning" and "uses 2 of its 12 bins" in message


def test_a_declared_dependence_on_the_stage_passes():
    assert problems(Drift(replacing("reward", lambda x, t: x * t), time_invariant_rewards=False)) == []
    assert problems(Drift(replacing("state", lambda x, t: x + 0.001 * t), time_invariant=False)) == []


def test_what_follows_an_episodes_end_is_ignored():
    def end(step, state, _):
        over = ~(state <= 1)
        spoiled = step.state.masked_fill(over, torch.nan)
        return Step(spoiled, spoiled, step.reward, over[:, 0])

    assert problems(Drift(end)) == []


def test_randomisation_passes():
    assert problems(Randomized(Drift(), noise={"x": 0.1}, dropout={"x": 0.1}, delay=[0, 2])) == []


def checked(*overrides):
    run(Namespace(overrides=overrides, config_dir=None))


def self_contained_envs():
    """Those that need no argument. The Gymnasium configs are checked with the adapter."""
    texts = {path.stem: path.read_text(encoding="utf-8") for path in (CONFIG_FOLDER / "env").glob("*.yaml")}
    return sorted(name for name, text in texts.items() if "???" not in text and "[gym" not in text)


@pytest.mark.parametrize("name", self_contained_envs())
def test_the_shipped_simulators_and_models_pass(name, capsys):
    checked(f"env={name}")
    assert capsys.readouterr().out.endswith(f"env={name}: ready to train\n")


def test_a_log_is_described(tmp_path, capsys):
    path = tmp_path / "log.csv"
    path.write_text("episode,step,state,observation,action,reward\n1,0,a,x,go,1\n1,1,b,x,stop,0\n")
    checked("env=log", f"env.path='{path}'")
    assert "2 rows in 1 episodes cover 2 of 4 state-action pairs" in capsys.readouterr().out


def test_a_failure_sets_the_exit_code(capsys):
    with pytest.raises(SystemExit) as stopped:
        checked("env=pendulum", "env.mass=1e-30", "env.length=1e-10")  # no torque, times infinity
    assert stopped.value.code == 1
    assert "FAILED   values       the simulator gave NaN" in capsys.readouterr().out
