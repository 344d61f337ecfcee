"""The plots of readings, commands and reward, against episodes that can be worked by hand."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mempi_torch import Actuator, Sensor, Simulator, Step
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.training.examples import examples_of
from mempi_torch.training.report.chart import as_svg, line_chart, round_ticks
from mempi_torch.training.report.signals import Episode, signal_charts
from tests.deploy.export.cases import random_policy
from tests.training.report.test_page import SCRIPT, Page


class Climber(Simulator):
    """Episode k starts at height k, and ends on reaching 9. A step earns the new height."""

    horizon, time_step = 5, 0.5
    sensors, actuators = (Sensor("height", [4.5], "m"),), (Actuator("climb", [2, 1], "m"),)

    def reset(self, episodes, generator):
        return Step(*torch.arange(episodes).float().expand(2, -1)[..., None])

    def step(self, state, commands, stage, generator):
        state = state + commands
        return Step(state, state, state[:, 0], state[:, 0] >= 9)


def in_units(chart, points):
    """Pixels, read off the chart's own axes."""
    axes = [np.array([(place, float(label.replace(",", ""))) for place, label in a]) for a in chart[1:3]]
    return np.stack(
        [np.polyval(np.polyfit(*axis.T, 1), part) for axis, part in zip(axes, points.T, strict=True)], 1
    )


def test_the_worst_a_middling_and_the_best_episode_are_drawn_to_scale():
    problem = Problem(Climber())
    policy = Policy(torch.tensor([[0, 1]]), problem.interface, True, training={"time_step": 0.5})
    episodes = examples_of(problem, policy).episodes
    assert list(episodes) == ["the worst of 8, return 17", "a middling one, return 30", "the best, return 35"]
    height, climb, reward = signal_charts(policy, episodes, {})
    assert [chart.y_title for chart in (height, climb, reward)] == [
        "height [m]",
        "command: climb [m]",
        "reward",
    ]
    (worst,), _, _ = height.lines.values()
    np.testing.assert_allclose(in_units(height, worst), [(0, 7), (0.5, 8), (1, 9)], atol=0.02)
    *_, (best,) = climb.lines.values()
    np.testing.assert_allclose(in_units(climb, best), [(0, 2), (0.5, 2), (0.5, 1), (2.5, 1)], atol=0.02)


def test_a_simulator_that_fails_at_the_last_leaves_the_plots_out():
    problem = Problem(Climber())
    problem.simulator.step = None
    assert examples_of(problem, Policy(torch.tensor([[0, 1]]), problem.interface, True)).episodes == {}


def test_an_angle_breaks_where_it_wraps_and_labels_stay_text():
    angle = Sensor.uniform(SCRIPT, -3, 3, 4, wrap=True)
    policy = random_policy([angle], [Actuator("lamp", [5, 0], labels=["<b>", "off"])])
    episode = Episode(np.array([[2.0], [2.9], [-2.9], [-2]]), np.array([[0.0], [0], [5]]), np.ones(3))
    turning, lamp, _ = signal_charts(policy, {"one": episode}, {})
    assert [len(piece) for piece in turning.lines["one"]] == [2, 2]
    assert lamp.lines["one"][0][[0, -1], 1].tolist() == [lamp.up[1][0], lamp.up[0][0]]
    assert {SCRIPT, "<b>", "off"} < set(Page(as_svg(turning) + as_svg(lamp)).texts("text"))


def test_thinning_keeps_chatter_and_a_lone_spike():
    values = np.resize([0.0, 1.0], 6000)
    values[3001] = 10
    chart = line_chart({"u": np.stack([np.arange(6000), values], 1)}, "step", "u")
    drawn = in_units(chart, chart.lines["u"][0])[:, 1].round()
    assert len(drawn) <= 1200 and drawn.max() == 10 and np.diff(drawn).all()


@given(st.floats(-1e9, 1e9), st.floats(0, 1e9))
def test_ticks_are_few_round_and_enclose_the_data(low, span):
    ticks = round_ticks(np.array([low, low + span]), 6)
    step = ticks[1] - ticks[0]
    assert f"{step:.3e}"[:5] in ("1.000", "2.000", "5.000") and len(ticks) <= 8
    assert ticks[0] <= low + 1e-5 * step and ticks[-1] >= low + span - 1e-5 * step
    chart = line_chart({"y": [(0, low), (1, low + span)]}, "x", "y")
    assert all(one[1] != other[1] and one[0] - other[0] > 20 for one, other in pairwise(chart.up))


@pytest.mark.parametrize("words", [("env=tiger", "algo=model_based"), ("env=maze",)])
def test_a_run_shows_its_episodes_in_the_report_and_in_tensorboard(mempi, words):
    result = mempi(
        "train", *words, "iterations=1", "algo.effort=0", "episodes=20", "horizon=10", "hydra.run.dir=run"
    )
    page = Page(Path("run/report.html").read_text(encoding="utf-8"))
    assert page.texts("h2")[0] == "Verdict" and "reward" in page.texts("text") + page.texts("i")
    events = EventAccumulator("run").Reload()
    assert events.Images("report/episodes")[0].width == 960
    assert b"    export: " in events.Tensors("report/verdict/text_summary")[0].tensor_proto.string_val[0]
    assert " bytes of data in policy.h" in result.stdout
