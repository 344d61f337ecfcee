"""A table with filters, worked by hand: it pushes once change(x, 2) + mean(u, 2) reaches 3."""

from dataclasses import replace
from math import nan

import pytest
import torch

from mempi_torch import Actuator, Controller, Memory, MempiError, Policy, Sensor, load_policy, save_policy
from mempi_torch.policy.declarations.filters import Filter
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.show import describe_policy
from mempi_torch.policy.tree import Tree
from mempi_torch.training.report.page import write_report

FILTERS = Filter("change", "x", 1), Filter("change", "x", 3), Filter("command", "u", 1)
WHOLE = Interface(
    [Sensor.learned("x", "m")], [Actuator("u", [0, 5], "V", safe=1.0)], Memory("filters"), FILTERS
)
INTERFACE, TREE = Tree(
    torch.tensor([[0.0, 2, 0, 2]]),
    torch.tensor([4.0]),  # a command filter counts from the safe command
    torch.tensor([[1, 2]]),
    torch.tensor([0]),
    torch.tensor([[-1.0], [0], [1]]).repeat(1, 4),
).pruned(WHOLE)
POLICY = Policy(torch.tensor([[0, 1]]), INTERFACE, True, training={"time_step": 0.25}, tree=TREE)


def commands(readings, applied=None):
    controller, found = Controller(POLICY), []
    for reading in readings:
        found += controller.step([reading])
        if applied is not None:
            controller.applied([applied])
    return found


def test_a_filter_without_weight_is_left_out_and_the_rest_are_stored(tmp_path):
    save_policy(POLICY, tmp_path / "policy.json")
    assert load_policy(tmp_path).interface.filters == (FILTERS[0], FILTERS[2])
    assert '"format_version": 3' in (tmp_path / "policy.json").read_text()


def test_the_first_reading_is_no_change():
    assert commands([100, 102.4]) == [0, 0]  # 2.4 + 0.5
    assert commands([100, 102.5]) == [0, 5]
    assert commands([nan, 100, 102.4]) == [1, 0, 0]


def test_at_a_fault_the_reading_stands_and_the_safe_command_is_counted():
    # The change decays from 2 to 1 and then to 0.5, and the mean command goes 0.5, 0.25, 0.625.
    assert commands([0, 2, nan, 3.87]) == [0, 0, 1, 0]
    assert commands([0, 2, nan, 3.88]) == [0, 0, 1, 5]


def test_filters_follow_the_command_that_was_applied():
    assert commands([0, 0, 0], applied=4) == [0, 0, 5]  # the mean goes 1, 2.5, 3.25
    with pytest.raises(MempiError, match="finite"):
        commands([0], applied=nan)


def test_show_and_the_report_say_what_it_remembers(tmp_path):
    shown = describe_policy(POLICY)
    assert "  if 1*change(x, 2) + 1*mean(u, 2) >= 3:\n    u = 5 V\n  else:\n    u = 0 V" in shown
    summary = {"env": "e", "algo": "a", "return": 1.0, "return_kind": "sampled", "train_seconds": 1.0}
    summary |= {
        "iterations": 1,
        "simulator_steps": 1,
        "warnings": ["<b>it falls"],
        "return_by_phase": {"copy": 0.75},
    }
    write_report(tmp_path / "report.html", POLICY, [], summary, None)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (shown, page):
        assert (
            "how x has changed over about the last 2 steps (0.5 s)" in text
            and "the mean of its u commands" in text
        )
    assert "&lt;b&gt;it falls" in page and "its copy as a table</th><td>0.75" in page


def test_the_controller_names_what_is_outside_its_envelope():
    controller = Controller(replace(POLICY, envelope=[(-1, 2)]))
    assert [controller.outside([x]) for x in (2, 2.5, nan)] == [[], ["x"], []]
