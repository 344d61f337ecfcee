"""Whole runs on a cart that must park, in all the ways that a simulator can be written."""

import json
from math import inf, nan
from pathlib import Path

import pytest
import torch

from mempi_torch import (
    Actuator,
    Memory,
    MempiError,
    Randomized,
    Sensor,
    Simulator,
    Step,
    evaluate,
    load_policy,
    train,
)
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime import threads
from mempi_torch.simulation.checks.capabilities import capabilities_of
from simulators.pendulum import Pendulum

QUICK = {"options": {"max_iterations": 3}, "scoring_episodes": 100, "evaluation_episodes": 300}
WORDS = ("env=cart", "--config-dir", "conf", "algo.max_iterations=2", "scoring_episodes=50")


class Cart(Simulator):
    horizon = 50

    def __init__(self, unit=1.0, pay=1.0, junk=False, fault=None, after=0):
        self.unit, self.pay, self.junk, self.fault, self.after, self.gain = unit, pay, junk, fault, after, 1.0
        self.sensors = [Sensor.learned(name) for name in ("x", "v", "stuck", "noise")[: 4 if junk else 2]]
        self.actuators = [Actuator("push", [-2, 0, 2])]

    def reset(self, episodes, generator):
        state = torch.rand(episodes, 2, generator=generator) * 2 - 1
        return Step(state, self.sense(state, generator))

    def step(self, state, commands, stage, generator):
        v = state[:, 1] + 0.1 * self.gain * commands[:, 0]
        state = torch.stack([state[:, 0] + 0.1 * v, v], 1)
        step = Step(
            state, self.sense(state, generator), self.pay / (1 + 25 * state[:, 0] ** 2), state[:, 0].abs() > 3
        )
        self.after -= 1
        if self.fault and self.after < 0:
            field, value = self.fault
            return step._replace(**{field: getattr(step, field) + float(value)})
        return step

    def sense(self, state, generator):
        junk = (
            [torch.full((len(state), 1), 5.0), torch.randn(len(state), 1, generator=generator)]
            if self.junk
            else []
        )
        return torch.cat([state * torch.tensor([self.unit, 1]), *junk], 1)


class Timed(Cart):
    time_invariant = False


class Secretive(Cart):
    """Keeps its state to itself, as a wrapper of another engine would."""

    def reset(self, episodes, generator):
        self.now = super().reset(episodes, generator)
        return self.now

    def step(self, state, commands, stage, generator):
        self.now = super().step(self.now.state, commands, stage, generator)
        return self.now


class Mixed(Cart):
    """No speed sensor, a coarse one and a discrete one, and a second actuator that can only cost."""

    def __init__(self):
        super().__init__()
        x = Sensor.learned("x")
        self.sensors = [x, Sensor.change("dx", x), Sensor("far", [-1, 1]), Sensor.discrete("side", 2)]
        self.actuators = [*self.actuators, Actuator("lamp", [0, 1])]

    def step(self, state, commands, stage, generator):
        step = super().step(state, commands, stage, generator)
        return step._replace(reward=step.reward - 0.2 * commands[:, 1])

    def sense(self, state, generator):
        return torch.stack([state[:, 0], state[:, 0], state[:, 0] > 0], 1)


pytestmark = pytest.mark.usefixtures("small_samples")


@pytest.fixture(scope="module")
def by_hand():
    """The return of the best of several hand-made switching lines."""
    generator, returns = torch.Generator().manual_seed(0), []
    for lead in (0.2, 0.3, 0.4, 0.5):
        step, total = Cart().reset(2000, generator), 0
        for stage in range(Cart.horizon):
            step = Cart().step(
                step.state, -2 * (step.state @ torch.tensor([[1], [lead]])).sign(), stage, generator
            )
            total += float(step.reward.mean())
        returns.append(total)
    return max(returns)


@pytest.fixture
def project(tmp_path, small_samples):
    """In which the command line finds `env=cart`, and trains it in short iterations."""
    small_samples["updates"] = 2
    (tmp_path / "conf" / "env").mkdir(parents=True)
    (tmp_path / "learned_cart.py").write_text(Path(__file__).read_text(encoding="utf-8"), encoding="utf-8")
    (tmp_path / "conf" / "env" / "cart.yaml").write_text("_target_: learned_cart.Cart\nfault: null\nafter: 0")


@pytest.mark.parametrize(
    "cart", [Cart(unit=1000, pay=100, junk=True), Timed(), Mixed()], ids=["units and junk", "timed", "mixed"]
)
def test_it_parks_as_well_as_a_law_made_by_hand(cart, by_hand):
    result = train(cart, cells=32, **QUICK)
    summary = result.summary
    assert summary["return"] / cart.pay > 0.96 * by_hand
    assert summary["export_agrees"] and summary["cells"] == result.policy.tree.cells <= 32
    if cart.junk:
        lost = summary["sensor_importance"]
        assert lost["stuck"] == 0 and abs(lost["noise"]) < 0.05 * lost["x"]


class Loaded(Cart):
    """Draws its load in `reset` and keeps it beside the state."""

    def reset(self, episodes, generator):
        self.gain = 0.5 + torch.rand(episodes, generator=generator)
        return super().reset(episodes, generator)


class Unrepeatable(Cart):
    """Rounds differently at each call, as a GPU may."""

    def step(self, state, commands, stage, generator):
        return super().step(state * (1 + 1e-6 * (-1) ** (self.after // 6)), commands, stage, generator)


class Restartable(Secretive):
    keeps_state = True

    def restart(self, over, generator):
        raise AssertionError("the trial only looks whether it could")


class Gusty(Cart):
    def step(self, state, commands, stage, generator):
        gusts = torch.rand(commands.shape, generator=generator) < 0.01
        return super().step(state, commands + gusts, stage, generator)


@pytest.mark.parametrize(
    ("cart", "allowed"),
    [
        (Cart(junk=True), {"restarts", "branches"}),
        (Randomized(Cart(), {"gain": [0.5, 2]}, delay=2), {"restarts", "branches"}),
        (Gusty(), {"restarts", "branches", "disturbed"}),
        (Loaded(), {"restarts", "disturbed"}),
        (Timed(), {"branches", "lockstep"}),
        (Secretive(), {"keeps_state", "lockstep", "disturbed"}),
        (Unrepeatable(), {"restarts", "branches"}),
        (Restartable(), {"keeps_state", "disturbed"}),
        (Randomized(Restartable(), noise={"x": 0.001}), {"keeps_state", "disturbed"}),
    ],
)
def test_what_a_simulator_allows_is_found_by_trial(cart, allowed):
    assert {
        name for name, holds in vars(capabilities_of(Problem(cart).rollouts)).items() if holds is True
    } == allowed


def test_training_with_a_delay_pays_on_a_delayed_robot():
    late = Randomized(Cart(), {"gain": [0.8, 1.2]}, delay=3)
    ready, unaware = (evaluate(train(cart, cells=16, **QUICK).policy, late).mean for cart in (late, Cart()))
    assert ready > unaware + 2


@pytest.mark.parametrize("build", [Cart, lambda: Pendulum(state_resolution=30)], ids=["learned", "declared"])
def test_a_switch_cost_calms_the_commands_and_is_not_in_the_return(build):
    settings = QUICK | {"stationary": True, "horizon": 50, "robust": 0}
    plain, calm = (train(build(), switch_cost=cost, **settings) for cost in (0.0, 6.0))
    assert calm.summary["switch_rate"] < 0.8 * plain.summary["switch_rate"]
    earned = evaluate(calm.policy, build())
    assert calm.summary["return"] == pytest.approx(
        earned.mean, abs=2 * (earned.ci95 + calm.summary["return_ci95"])
    )


class Blind(Cart):
    """It reads its place alone."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.sensors = self.sensors[:1]

    def sense(self, state, generator):
        return state[:, :1]


def test_filters_stand_in_for_a_speed_sensor_and_a_run_without_them_is_told(by_hand):
    with pytest.warns(UserWarning, match="train with memory=filters"):
        without = train(Blind(), cells=8, **QUICK).summary
    result = train(Blind(), cells=16, memory=Memory("filters"), **QUICK)
    summary, filters = result.summary, result.policy.interface.filters
    assert any("memory=filters" in warning for warning in without["warnings"]) and not summary["warnings"]
    assert without["return"] < 0.7 * by_hand and summary["return"] > 0.93 * by_hand
    assert (
        summary["export_agrees"] and 0 < len(filters) < 6 and result.policy.tree.weights[:, 1:].any(0).all()
    )
    assert list(summary["return_by_phase"]) == ["network", "copy", "policy_iteration"]
    assert evaluate(result.policy, Blind()).mean == pytest.approx(
        summary["return"], abs=2 * summary["return_ci95"]
    )


def test_smooth_calms_the_commands_and_is_not_in_the_return():
    rough, calm = (train(Cart(), smooth=share, cells=16, **QUICK) for share in (0.0, 0.1))
    assert calm.summary["roughness"]["push"] < 0.7 * rough.summary["roughness"]["push"]
    assert calm.summary["return"] > 0.9 * rough.summary["return"]
    assert calm.summary["return"] == pytest.approx(
        evaluate(calm.policy, Cart()).mean, abs=2 * calm.summary["return_ci95"]
    )


def test_the_second_core_changes_no_table(monkeypatch):
    def table():
        policy = train(Cart(), iterations=1, cells=4, evaluation_episodes=2, scoring_episodes=2).policy
        return policy.table, policy.tree.weights

    alone = table()
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    torch.testing.assert_close(table(), alone, atol=0, rtol=0)


def test_a_run_resumes_exactly_from_every_phase(mempi, project):
    Path("conf/env/cart.yaml").write_text("_target_: learned_cart.Blind")
    first = (*WORDS, "memory=filters", "randomize.parameters={gain: [0.8, 1.2]}", "cells=24")
    first += ("evaluation_episodes=20", "learner.max_rounds=1", "learner.max_steps=2", "learner.points=1024")
    assert mempi("train", *first, "hydra.run.dir=whole").returncode == 0
    iterations = json.loads(Path("whole/summary.json").read_text())["iterations"]
    assert mempi("train", *first, "iterations=1", "hydra.run.dir=parts").returncode == 0
    for limit in (*range(2, iterations), "null"):
        assert mempi("train", "resume=parts", f"iterations={limit}", "--config-dir", "conf").returncode == 0
    whole, parts = (load_policy(f"{run}/policy.json") for run in ("whole", "parts"))
    torch.testing.assert_close(
        (whole.table, whole.tree.to_data()), (parts.table, parts.tree.to_data()), atol=0, rtol=0
    )
    assert mempi("show", "whole").returncode == mempi("check", *WORDS[:3]).returncode == 0


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (("reward", nan), "for the reward"),
        (("state", inf), "inf for"),
        (("readings", nan), "NaN for sensor 'x'"),
    ],
)
def test_a_fault_in_mid_run_is_named_and_the_table_is_kept(refusal, project, fault, cause):
    words = f"env.fault=[{fault[0]},'{fault[1]}']", "env.after=260", "hydra.run.dir=run"
    assert cause in refusal("train", *WORDS, *words)
    assert load_policy("run/policy.json").tree.cells >= 1


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("cells=0", "cells must be at least 1"),
        ("cells=99999", "to 16,384"),
        ("algo=reinforce", "needs declared bins"),
        ("memory=window", "needs declared bins"),
        ("algo.pool=false", "algo.pool applies to declared bins"),
        ("save_rollouts=true", "needs declared bins"),
        ("learner.epochs=0", "learner.epochs must be at least 1"),
        ("learner.trace=fast", "learner.trace: Value 'fast' is not a number"),
        ("learner.epoch=3", "did you mean learner.epochs?"),
        ("smooth=2", "smooth must be from 0 to 1"),
        ("switch_cost=-1", "switch_cost must be 0 or more"),
    ],
)
def test_what_cannot_apply_is_refused_before_any_work(refusal, project, word, cause):
    assert cause in refusal("train", *WORDS[:3], word)
    assert not list(Path().glob("runs/*/*/*"))


def test_cells_need_a_learned_sensor_and_one_for_each_actuator():
    with pytest.raises(MempiError, match="cells needs a learned sensor"):
        train(Pendulum(), cells=64)
    with pytest.raises(MempiError, match="learner needs a learned sensor"):
        train(Pendulum(), learner={"epochs": 3})
    with pytest.raises(MempiError, match="from 2, one for each actuator"):
        train(Mixed(), cells=1)


def test_the_learners_settings_act_alike_from_python_and_the_command_line(mempi, project):
    def steps(**learner):
        return train(Cart(), iterations=1, cells=4, evaluation_episodes=2, learner=learner).summary[
            "simulator_steps"
        ]

    # An iteration takes `updates` times `samples` steps, after the blind baselines.
    assert steps(samples=6400, updates=3) - steps(samples=6400, updates=2) == 6400
    words = "learner.samples=6400", "learner.updates=3", "iterations=1", "cells=4", "hydra.run.dir=run"
    assert mempi("train", *WORDS[:3], *words).returncode == 0
    assert json.loads(Path("run/summary.json").read_text())["simulator_steps"] == steps(
        samples=6400, updates=3
    )


def test_a_tiny_budget_still_gives_a_table():
    summary = train(Cart(), minutes=1e-4, evaluation_episodes=20).summary
    assert (summary["iterations"], summary["stopped_by_minutes"], summary["export_agrees"]) == (1, True, True)
