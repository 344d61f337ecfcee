from math import inf
from pathlib import Path

import pytest
import torch

from mempi_torch.policy.controller import Controller
from mempi_torch.policy.show import describe_policy
from mempi_torch.policy.storage import load_policy, save_policy
from tests.deploy.export.trees import TREES
from tests.policy.test_storage import refusal

# Users hold files like this one. Never edit it: a new format gets a new file beside it.
VERSION_2 = Path(__file__).with_name("version_2.json")


def test_a_version_2_file_acts_as_worked_by_hand():
    controller = Controller(load_policy(VERSION_2))
    commands = [controller.step([height]) for height in (1, 1.25, 1, inf, 3)]
    assert commands == [(1, "on"), (0, "on"), (2, "on"), (0.5, "off"), (1, "on")]


@pytest.mark.parametrize("case", TREES)
def test_round_trips_exactly_and_can_be_shown(tmp_path, case):
    policy = TREES[case][0]
    save_policy(policy, tmp_path / "policy.json")
    loaded = load_policy(tmp_path)
    assert loaded.interface == policy.interface and torch.equal(loaded.table, policy.table)
    torch.testing.assert_close(loaded.tree.to_data(), policy.tree.to_data(), rtol=0, atol=0)
    text = describe_policy(loaded)
    assert f"{policy.tree.cells} learned cells" in text and text.replace("\n", "").isprintable()


def test_show_prints_a_slice_in_physical_units():
    lines = [line.split() for line in describe_policy(load_policy(VERSION_2)).splitlines()]
    assert ["0", "|", *"2" * 10, "0"] in lines
    assert ["2", "|", *"1" * 8, *"0" * 3] in lines


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 2', '"format_version": 1', "format 1 has no learned sensors"),
        ('"roots"', '"root"', "'roots' is missing"),
        ("[1.0,2.0]", "[1.0]", "weights must hold rows of 2 numbers"),
        ("[1.0,2.0]", '[1.0,"2"]', "weights must hold rows of 2 numbers"),
        ("[1.0,2.0]", "[1.0,1e39]", "weights must be finite"),
        ("[1.0,0.25]", "[1.0,NaN]", "thresholds must be finite"),
        ("[1.0,0.25]", "7", "thresholds must hold numbers"),
        ("[3,4]", "[3,0]", "each node once"),
        ("[3,4]", "[3,4.0]", "children must hold rows of 2 whole numbers"),
        ("[0,5]", f"[0,{10**30}]", "damaged"),
        ("[2,1,0,1]", "[2,1,0,2]", "entries of 'lamp'"),
        ("[2,1,0,1]", "[2,1,0]", "must hold 4 whole numbers"),
        ('"stationary": true', '"stationary": false', "is stationary"),
    ],
)
def test_a_damaged_file_names_its_cause(tmp_path, old, new, message):
    (tmp_path / "policy.json").write_text(VERSION_2.read_text().replace(old, new))
    assert message in refusal(tmp_path / "policy.json")
