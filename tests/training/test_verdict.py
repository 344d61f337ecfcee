"""What a run tells its user, on a cart and a pole that go wrong in the ways that newcomers' do."""

import json
from math import nan
from pathlib import Path

import pytest
import torch

from mempi_torch import Actuator, MempiError, Sensor, Simulator, Step, evaluate, train
from mempi_torch.learned_cells.learner import LearnedCells
from mempi_torch.learned_cells.phases import SEARCH
from mempi_torch.policy_iteration.learners.contract import Diagnosis, Settings
from mempi_torch.policy_iteration.learners.endurance import endurance_of
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation.behaviour import Rule
from mempi_torch.simulation.objective import Objective
from mempi_torch.simulation.open_loop import OpenLoop, open_loop
from mempi_torch.simulation.score import Endings, Score
from mempi_torch.training import verdict

pytestmark = [pytest.mark.usefixtures("small_samples"), pytest.mark.filterwarnings("ignore::UserWarning")]
QUICK = {"options": {"max_iterations": 2}, "scoring_episodes": 40, "evaluation_episodes": 200, "cells": 4}


class Lean(Simulator):
    """x grows by a tenth of itself at each step, and beyond 1 the episode ends."""

    horizon = 50
    sensors = (Sensor.learned("x"),)

    def __init__(self, pay=1.0, push=0.2, glitch=0.0):
        self.pay, self.glitch, self.actuators = pay, glitch, [Actuator("u", [-push, 0, push])]

    def reset(self, episodes, generator):
        state = torch.rand(episodes, 1, generator=generator) - 0.5
        return Step(state, state)

    def step(self, state, commands, stage, generator):
        x = (1.1 * state + commands).masked_fill(
            torch.rand(state.shape, generator=generator) < self.glitch, nan
        )
        return Step(x, x, self.pay + 0 * x[:, 0], ~(x[:, 0].abs() < 1))


def test_open_loop_returns_by_hand():
    class Pinned(Lean):
        def reset(self, episodes, generator):
            return Step(*torch.full((2, episodes, 1), 0.5))

    found = open_loop(Problem(Pinned(push=0.04)).rollouts, 0)
    # Against the lean, x = 0.4 + 0.1 * 1.1^t, which passes 1 at t = 19.
    assert (found.held, found.commands, found.always_ends) == (19, [-0.04], True) and 6 < found.random < 12


def test_a_sound_run_draws_no_warning():
    summary = train(Lean(), **QUICK).summary
    assert (summary["warnings"], summary["episode_length"], summary["lasting_share"]) == ([], 50, 1)
    assert summary["return"] == 50 > summary["held_return"]


def test_a_run_that_falls_on_purpose_says_so_in_every_place(mempi):
    Path("conf/env").mkdir(parents=True)
    Path("leaning.py").write_text(Path(__file__).read_text(encoding="utf-8"), encoding="utf-8")
    Path("conf/env/lean.yaml").write_text("_target_: leaning.Lean\npay: -1")
    with pytest.warns(UserWarning, match="because ending pays: a step earns -1,"):
        result = mempi(
            "train",
            "env=lean",
            "--config-dir",
            "conf",
            "algo.max_iterations=2",
            "cells=4",
            "hydra.run.dir=run",
        )
    (warning,) = json.loads(Path("run/summary.json").read_text())["warnings"]
    assert "add a constant" in warning and "because ending pays" in Path("run/report.html").read_text(
        encoding="utf-8"
    )
    assert "1, printed above" in result.stdout


def test_a_motor_that_is_far_too_weak_is_named():
    ending, holding = train(Lean(push=1e-5), **QUICK).summary["warnings"][:2]
    assert "end early" in ending and "too weak" in ending
    assert "no more than holding u at" in holding and "strong enough" in holding


@pytest.mark.parametrize(
    ("usual", "last", "always_ends", "said"),
    [
        (-1, 100, True, None),  # a landing
        (0, 1, True, None),  # a prize
        (-1, -1, False, None),  # a maze, whose end blind commands do not find
        (-1, -1, True, "ending pays"),
        (1, 1, False, "too weak"),
        (1, 2, False, "reward's sign"),  # it is paid for its error
    ],
)
def test_reaching_a_goal_early_is_no_failure(usual, last, always_ends, said):
    endings = Endings(50, [last] * 100, 100 * (last + 9 * usual))
    found = list(
        verdict.on_endings(Score(100, 0, 0, 1000), endings, OpenLoop(0, 0, 0, [], always_ends, 0), 50)
    )
    assert [said in sentence for sentence in found] == [True] * bool(said)


@pytest.mark.parametrize(
    ("usual", "lasts", "failed"),
    [(1, [1, 0], 0.5), (0, [1, 0], 0.25), (-1, [-1, -1], 0), (-1, [100, -100], 0.25)],
    ids=["falls", "a prize and a hole", "a maze", "a landing and a crash"],
)
def test_the_share_that_fails_leaves_out_goals(usual, lasts, failed):
    assert Endings(50, lasts, sum(lasts) + 118 * usual).failed_share(Score(4, steps=120)) == failed


def test_episodes_that_end_at_once_point_to_the_units():
    score, baseline = Score(100, 0.5, 0, 100), OpenLoop(0, 0, 0, [], True, 0)
    (said,) = verdict.on_endings(score, Endings(50, [0.5] * 100, 50), baseline, 50)
    assert "last 1 of 50 steps" in said and "time step is in seconds" in said


@pytest.mark.parametrize(
    ("taught", "network", "table", "said"),
    [(359, 20, 20, ["acting at random"]), (359, 360, 200, ["cannot follow"]), (355, 360, 350, [])],
)
def test_a_table_is_held_against_its_teacher(taught, network, table, said):
    phases, baseline = {"network": network, "copy": table}, OpenLoop(8, 10, 0, [], True, 0)
    found = list(verdict.on_teacher(Score(100, table, 100, 0), baseline, Diagnosis(taught), phases, False))
    assert len(found) == len(said) and all(words in one for words, one in zip(said, found, strict=True))


def test_rare_blow_ups_are_counted_and_frequent_ones_stop_the_run():
    summary = train(Lean(glitch=1e-4), **QUICK).summary
    (warning,) = summary["warnings"]
    assert summary["return"] > 49 and summary["export_agrees"] and "with NaN or infinity" in warning
    with pytest.raises(MempiError, match="too often"):
        train(Lean(glitch=0.02), **QUICK)


class Heating(Simulator):
    """Running pays a little more than resting, but warms the motor, which burns out after 80 such steps."""

    horizon = 50
    sensors = (Sensor.learned("heat"),)
    actuators = (Actuator("run", [0, 1]),)

    def reset(self, episodes, generator):
        return Step(*torch.zeros(2, episodes, 1))

    def step(self, state, commands, stage, generator):
        heat = (state + commands * 2 - 1).clamp(min=0)
        return Step(heat, heat, 1 + 0.2 * commands[:, 0], heat[:, 0] > 80)


def test_endurance_tells_a_table_that_lasts_from_one_that_does_not():
    always, cooling = (
        endurance_of(Problem(Heating()), Rule(lambda heat, most=most: (heat < most).long()), 50, Settings())
        for most in (999, 10)
    )
    assert (always.lasting, always.fails, cooling.lasting, cooling.fails) == (0, True, 1, False)
    assert (cooling.early, cooling.late) == pytest.approx((1.1, 1.1), abs=0.005)
    assert not list(verdict.on_endurance(cooling, ["heat"]))
    leaning, warning = verdict.on_endurance(always, ["heat"])
    assert "leans on 'heat', which only grows" in leaning
    assert "100% of the episodes that reach the horizon end within 10 horizons" in warning


class Creeping(Simulator):
    """x forgets a share `leak` of itself at each step, and moves by a drift of either sign and by noise."""

    horizon = 50
    sensors, actuators = (Sensor.learned("x"),), (Actuator("u", [0, 1]),)

    def __init__(self, leak=0.0, drift=0.0, noise=0.0, hazard=0.0):
        self.leak, self.drift, self.noise, self.hazard, self.last_stage = leak, drift, noise, hazard, 0

    def reset(self, episodes, generator):
        state = 2 * torch.rand(episodes, 2, generator=generator) - 1
        return Step(state, state[:, :1])

    def step(self, state, commands, stage, generator):
        self.last_stage, (x, way), (shake, luck) = (
            stage,
            state.T,
            torch.rand(2, len(state), generator=generator),
        )
        x = (1 - self.leak) * x + self.drift * way.sign() + self.noise * (shake - 0.5)
        return Step(torch.stack([x, way], 1), x[:, None], x * 0 + 1, (x.abs() > 5) | (luck < self.hazard))


@pytest.mark.parametrize(
    ("plant", "horizons", "lasting"),
    [
        ({"leak": 0.2, "noise": 1}, 2, 1),
        ({"leak": 0.2}, 2, 1),
        ({"drift": 0.001}, 10, 1),  # a twentieth of the starts' range in a horizon
        ({"drift": 0.0095}, 10, 0.625),  # it moves by 4.75, so starts over 0.25 on that side pass 5
        ({"noise": 0.1}, None, 1),
        ({"leak": 0.2, "hazard": 5e-4}, 10, 0.9995**450),
    ],
)
def test_the_long_trial_ends_early_only_where_the_rest_would_be_the_same(plant, horizons, lasting):
    plant = Creeping(**plant)
    found = endurance_of(Problem(plant), Rule(lambda x: x.long() * 0), 0, Settings())
    ran = (plant.last_stage + 1) / 50
    assert found.lasting == pytest.approx(lasting, abs=0.05) and (ran == horizons if horizons else ran > 2)


@pytest.mark.parametrize(
    ("plant", "said"),
    [({"leak": 0.2, "noise": 1, "hazard": 1e-3}, "nothing drifts"), ({"drift": 0.0095}, "something drifts")],
)
def test_drift_is_not_blamed_for_falls_that_come_by_chance(plant, said):
    (warning,) = verdict.on_endurance(
        endurance_of(Problem(Creeping(**plant)), Rule(lambda x: x.long() * 0), 0, Settings()), []
    )
    assert said in warning


def test_a_horizon_of_one_step_lasts_like_any_other():
    found = endurance_of(Problem(Creeping(leak=0.2), horizon=1), Rule(lambda x: x.long() * 0), 0, Settings())
    assert (found.early, found.late, found.fails) == (1, 1, False)


def test_a_table_that_does_not_last_is_warned_of_and_the_remedy_works():
    warning = train(Heating(), **QUICK).summary["warnings"][-1]
    assert "does not last" in warning and "train with a longer horizon" in warning
    result = train(Heating(), horizon=200, **QUICK)
    assert not result.summary["warnings"]
    assert evaluate(result.policy, Heating(), horizon=2000, episodes=2).lasted == 1


class Odometer(Simulator):
    """It should turn 2 counts in a step, and its counter never goes back to 0."""

    horizon = 50
    actuators = (Actuator("push", [-0.5, 0, 0.5]),)

    def __init__(self, start=0.0, hidden=False):
        count, self.start = Sensor.learned("count"), start
        self.sensors = [count, Sensor.change("speed", count)][hidden:]

    def reset(self, episodes, generator):
        return Step(torch.zeros(episodes, 2), torch.full((episodes, 1), self.start))

    def step(self, state, commands, stage, generator):
        speed = 0.9 * state[:, 1] + commands[:, 0] + 0.05 * torch.randn(len(state), generator=generator)
        state = torch.stack([state[:, 0] + speed, speed], 1)
        return Step(state, state[:, :1] + self.start, 1 - (speed - 2).abs() / 2)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_reading_that_only_grows_is_left_out_or_never_shown(hidden):
    result = train(Odometer(hidden=hidden), **QUICK)
    assert [sensor.name for sensor in result.policy.interface.inputs] == ["count"] and result.summary[
        "export_agrees"
    ]
    assert not result.policy.tree.weights[:, :-1].any() and not result.summary["warnings"]
    assert evaluate(result.policy, Odometer(1e4, hidden)).mean == pytest.approx(
        result.summary["return"], abs=0.3
    )
    assert result.summary["return"] > 42


@pytest.mark.parametrize(("ends", "value"), [(False, 1 / (1 - 0.9)), (True, 1)])
def test_a_critic_is_levelled_to_the_value_of_a_steady_reward(ends, value):
    learner = LearnedCells(Problem(Creeping(hazard=float(ends))), Settings(episodes=16))
    teacher, experience = learner.teacher, learner.experience
    segment = experience.sample(lambda x: x.long() * 0)[0].segment
    teacher.critic.level(segment, teacher.standard, Objective(0.9), experience.ranks.pool)
    assert teacher.critic(teacher.standard(segment.inputs[0])).tolist() == pytest.approx(
        [value] * 96, rel=1e-4
    )


def test_a_teacher_that_learned_to_do_nothing_starts_again_and_ignores_costs():
    class Toll(Lean):
        def step(self, state, commands, stage, generator):
            return Step(state, state, -commands[:, 0].abs())

    learner = LearnedCells(Problem(Toll()), Settings(episodes=16))
    while not learner.progress.ignores_costs and learner.progress.phase == SEARCH:
        learner.step()
    assert learner.progress.ignores_costs and learner.teacher.updates == 0 < learner.iteration
    # It no longer minds the toll, so it keeps moving, where a teacher that minds it pays next to nothing.
    earlier, returns = learner.state(), [learner.step()["return/guide"] for _ in range(3)]
    assert learner.teacher.least == 0 and returns[-1] < -3
    learner.restore(earlier)  # as after Ctrl-C
    assert learner.teacher.updates == 0
