"""Margins, against those that control theory gives for a linear loop."""

import csv
import json
import runpy
from math import acos, sqrt
from pathlib import Path

import pytest
import torch

from mempi_torch import (
    Actuator,
    Interface,
    Memory,
    Policy,
    Randomized,
    Sensor,
    Simulator,
    Step,
    evaluate,
    export_policy,
    train,
)
from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation.behaviour import Rule
from mempi_torch.simulation.score import behaviour_of
from mempi_torch.simulation.variants import Variant, variant_returns
from mempi_torch.training import verdict
from mempi_torch.training.margins import Trials
from simulators.heater import Heater
from simulators.pendulum import Pendulum

LEVELS = torch.linspace(-2, 2, 4001).tolist()
SHORT = ("iterations=1", "episodes=50", "horizon=20", "scoring_episodes=10", "evaluation_episodes=40")


class Unstable(Simulator):
    """x ← (1 + a) x + b u. A step earns 1 until |x| passes 1."""

    horizon, time_step = 500, 0.01
    sensors, actuators = (Sensor.uniform("x", -2.0005, 2.0005, 4001, "m"),), (Actuator("u", LEVELS, "V"),)

    def __init__(self, a, b):
        self.a, self.b = a, b

    def reset(self, episodes, generator):
        x = 0.1 * torch.randint(2, (episodes, 1), generator=generator) - 0.05
        return Step(x, x)

    def step(self, state, commands, stage, generator):
        x = (1 + self.a) * state + (self.b * commands[:, 0])[:, None]
        return Step(x, x, torch.ones(len(x)), x[:, 0].abs() > 1)


PROPORTIONAL = Policy(
    torch.arange(4000, -1, -1)[None], Interface(Unstable.sensors, Unstable.actuators), True
)  # u = -x


def margins(a, b):
    return evaluate(PROPORTIONAL, Unstable(a, b), episodes=40, horizon=1200, margins=True)


def test_the_gain_margins_are_where_the_pole_leaves_the_unit_circle():
    a, b = 0.4, 0.9
    found = margins(a, b).margins
    assert found["gain"] == pytest.approx([a / b, (2 + a) / b], rel=0.08)
    # A load d moves the rest point to b d / (b - a), and the largest command is 2.
    assert found["load"] == pytest.approx((b - a) / b / 2, rel=0.15)


@pytest.mark.parametrize(("a", "b"), [(0.05, 0.25), (0.02, 0.15)])
def test_the_delay_margin_is_the_phase_margin_over_the_crossover(a, b):
    # For dx/dt = a x - b x(t - τ). Holding a command for a step is half a step of delay already.
    steps = acos(a / b) / sqrt(b**2 - a**2) - 0.5
    found = margins(a, b)
    assert found.margins["delay"] == pytest.approx(steps, rel=0.12)
    assert f"({10 * found.margins['delay']:.2g} ms)" in found.margins_in_words["delay"]
    assert found.margins_in_words["gain"].endswith("to over 4 times the modelled one")


def test_a_gain_margin_says_when_the_simulator_clips_its_commands():
    class Clipping(Unstable):
        def step(self, state, commands, stage, generator):
            return super().step(state, commands.clamp(-2, 2), stage, generator)

    words = evaluate(PROPORTIONAL, Clipping(0.1, 0.3), episodes=2, horizon=20, margins=True).margins_in_words
    assert words["gain"].endswith("(with commands clipped at their limit)")


def test_the_worst_corner_takes_in_the_users_ranges_and_the_doubt():
    problem = Problem(Randomized(Unstable(0.4, 0.9), {"b": [0.5, 1]}), horizon=100)
    trials = Trials(problem.rollouts, problem.ports, behaviour_of(PROPORTIONAL, problem.rollouts), 0, 2, 0)
    found = trials.worst_corner({"gain": [0.7, 1.45], "delay": [0, 0]})
    # Only there is the pole outside, at 1.4 - 0.35, and 0.05 * 1.05^t passes 1 at t = 62.
    assert found["worst_corner"] == {
        "values": {"robust gain": 0.7, "b": 0.5},
        "return": pytest.approx(62, abs=1),
        "tried": 4,
    }


def test_commands_that_are_only_choices_have_no_margins(mempi, refusal):
    assert mempi("train", "env=maze", *SHORT, "hydra.run.dir=run").returncode == 0
    assert json.loads(Path("run/summary.json").read_text())["margins"] is None
    assert "physical commands" in refusal("evaluate", "run", "--margins")


def test_a_run_states_its_margins_everywhere(mempi):
    printed = mempi("train", *SHORT, "randomize.parameters={mass: [0.8, 1.2]}", "hydra.run.dir=run").stdout
    summary = json.loads(Path("run/summary.json").read_text())
    assert list(summary["margins"]) == ["gain", "delay", "load", "noise"]
    for words in summary["margins_in_words"].values():
        places = [
            printed,
            *(
                Path("run", file).read_text("utf-8")
                for file in ("export/policy.h", "export/policy.py", "report.html")
            ),
        ]
        assert all(words in place for place in places)
    assert "further delay, in steps" in places[-1] and "0.8 to 1.2; worst at" in places[-1]
    assert "  delay" in mempi("evaluate", "run", "--margins", "--csv", "out.csv").stdout
    (row,) = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert float(row["gain_low"]) < 1 < float(row["gain_high"]) and float(row["failed_share"]) == 0


def test_a_hostile_unit_stays_inside_the_comment(tmp_path):
    policy = Policy(
        PROPORTIONAL.table, PROPORTIONAL.interface, True, training={"margins": {"load": '*/ """ \\\n??/ é'}}
    )
    assert runpy.run_path(str(export_policy(policy, "python", tmp_path)))["Controller"]().step(
        [0.5]
    ) == pytest.approx([-0.5])
    assert "\n *     load   _/ ___ ____/ _\n" in export_policy(policy, "c", tmp_path).read_text()


@pytest.mark.parametrize(
    ("changed", "robust", "memory", "said"),
    [
        ({}, 0, "none", None),
        ({"delay": 0.2}, 0, "none", "a delay of D, and real robots differ by more; train with robust=1"),
        ({"gain": [0.5, 1.1]}, 1, "none", "memory=filters"),
        ({"gain": [0.95, 2]}, 1, "filters", "stronger commands"),
        ({"delay": 0.2}, 0, None, "shorten the control period"),
        ({"gain": None, "load": None, "delay": 0}, 1, "filters", None),
    ],
)
def test_a_thin_margin_draws_a_warning(changed, robust, memory, said):
    found = {"gain": [0.6, 2], "delay": 1.5, "load": 0.2, "noise": 0.3} | changed
    learned = Problem(Heater(), memory=Memory(memory)) if memory else None
    interface = learned.interface if learned else PROPORTIONAL.interface
    warned = list(verdict.on_margins(found, {"gain": "G", "delay": "D", "load": "L"}, robust, interface))
    assert [said in sentence for sentence in warned] == [True] * bool(said)


def test_evaluate_scores_the_runs_own_plant_unless_told_otherwise(mempi):
    own = "env.mass=3", "randomize.delay=2"
    assert mempi("train", *SHORT, *own, "hydra.run.dir=run").returncode == 0

    def scored(*words):
        return mempi("evaluate", "run", "episodes=40", *words).stdout

    assert scored() == scored("env=pendulum", *own) != scored("env.mass=1")
    with pytest.warns(
        UserWarning, match="differ from the run's in env.mass, randomize.delay; leave env= out"
    ):
        assert scored("env=pendulum") == scored("env.mass=1", "randomize=none")


def test_a_parameter_that_is_set_is_no_longer_drawn_from_the_runs_range(mempi):
    assert (
        mempi("train", *SHORT, "randomize.parameters={mass: [0.8, 1.2]}", "hydra.run.dir=run").returncode == 0
    )
    fixed, plain, removed = (
        mempi("evaluate", "run", "episodes=40", *words).stdout
        for words in (
            ["env.mass=3"],
            ["env.mass=3", "randomize=none"],
            ["~env.mass", "randomize.parameters={}"],
        )
    )
    assert fixed == plain != removed and removed.startswith("return")


def test_gymnasiums_variants_meet_the_same_starts():
    problem = Problem(GymSimulator("Pendulum-v1", cells=4, workers=1), horizon=5)
    rule = Rule(lambda features: torch.zeros(len(features), 1).long())
    first, second = variant_returns(problem.rollouts, problem.ports, rule, [Variant()] * 2, 3, 0)
    assert torch.equal(first, second) and len(first.unique()) == 3


def test_a_simulator_that_raises_on_a_changed_plant_loses_only_its_margins():
    class Fussy(Pendulum):
        def step(self, state, commands, stage, generator):
            assert len(commands.unique()) <= 9
            return super().step(state, commands, stage, generator)

    with pytest.warns(UserWarning, match="margins could not be measured, as Fussy.step, on a changed plant,"):
        summary = train(Fussy(), iterations=1, episodes=20, horizon=10, evaluation_episodes=20).summary
    assert summary["margins"] is None and "random_return" in summary
