import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from mempi_torch.policy.controller import Controller
from mempi_torch.policy.storage import load_policy, save_policy
from mempi_torch.runtime.errors import MempiError
from tests.deploy.export.cases import POLICIES

# Users hold files like this one. Never edit it: a new format gets a new file beside it.
VERSION_1 = Path(__file__).with_name("version_1.json")
TEXT = VERSION_1.read_text(encoding="utf-8")


def refusal(path) -> str:
    with pytest.raises(MempiError) as caught:
        load_policy(path)
    message = str(caught.value)
    assert message.startswith(str(path)) and "\n" not in message
    return message


def test_a_version_1_file_opens_and_acts_as_it_always_did():
    policy = load_policy(VERSION_1)
    controller = Controller(policy)
    readings = [(370, "open"), (-10, "open"), (200, "blocked"), (5, "ajar"), (5, "blocked")]
    assert [controller.step(pair) for pair in readings] == [(2,), (2,), (-1.5,), (0.25,), (2,)]
    assert policy.interface.sensors[0].name == "cap à suivre"
    assert policy.seen.sum(1).tolist() == [4, 7]
    assert policy.training == {"env": "corridor", "seed": 3}


@pytest.mark.parametrize("case", POLICIES)
def test_round_trip_through_a_run_folder(tmp_path, case):
    policy = POLICIES[case]
    for seen in (None, policy.table % 2 == 0, policy.table[:1] % 3 == 0):
        save_policy(replace(policy, seen=seen), tmp_path / "policy.json")
        loaded = load_policy(tmp_path)
        assert torch.equal(loaded.table, policy.table)
        assert loaded.seen is None if seen is None else torch.equal(loaded.seen, seen)
        for field in ("interface", "stationary", "after_horizon", "training"):
            assert getattr(loaded, field) == getattr(policy, field)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_opens_a_file_saved_again_on_windows(tmp_path, encoding):
    (tmp_path / "policy.json").write_text(TEXT, encoding=encoding, newline="\r\n")
    assert load_policy(tmp_path).interface == load_policy(VERSION_1).interface


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 5', "format 5 is newer than this release reads (4)"),
        ('"format_version": 1', '"format_version": "1"', "no valid format_version"),
        ('"table"', '"tabel"', "'table' is missing"),
        ("[5,0,2,", "[0,2,", "must hold 8 whole numbers"),
        ("[5,0,2,", "[5,0.5,2,", "must hold 8 whole numbers"),
        ("[5,0,2,", "[5,true,2,", "must hold 8 whole numbers"),
        ("[5,0,2,", "[6,0,2,", "entries must be from 0 to 5"),
        ("[5,0,2,", "[-1,0,2,", "entries must be from 0 to 5"),
        ("[5,0,2,", f"[{10**30},0,2,", "damaged"),
        ('"10101010"', '"1010101x"', "seen is not 0s and 1s"),
        ('"10101010"', '"10101010", "10101010"', "seen must have 1 or 2 rows"),
        ('"stationary": false', '"stationary": "false"', "stationary must be true or false"),
        ('"stationary": false', '"stationary": true', "must have one row"),
        ('"actions": false', '"actions": "false"', "memory.actions must be true or false"),
        ('"hold"', '"stop"', "after_horizon must be one of"),
        ("[180.0]", "[NaN]", "edges must be finite"),
        ("[180.0]", '"18"', "edges must be a list of numbers"),
        ('["open", "blocked"]', '"ob"', "labels must be a list"),
        ('"unit": "V"', '"units": "V"', "units"),
    ],
)
def test_a_damaged_or_newer_file_names_its_cause(tmp_path, old, new, message):
    assert old in TEXT
    (tmp_path / "policy.json").write_text(TEXT.replace(old, new), encoding="utf-8")
    assert message in refusal(tmp_path / "policy.json")


def test_does_not_guess_a_code_page(tmp_path):
    (tmp_path / "policy.json").write_text(TEXT, encoding="cp1252")
    assert "save it as UTF-8" in refusal(tmp_path / "policy.json")


def test_no_truncated_file_opens(tmp_path):
    content = TEXT.rstrip().encode()
    for length in range(0, len(content), 7):
        (tmp_path / "cut.json").write_bytes(content[:length])
        assert "damaged" in refusal(tmp_path / "cut.json")


def test_other_files_are_refused(tmp_path):
    assert "cannot read" in refusal(tmp_path / "absent.json")
    for content in (json.dumps({"return": -140.0}).encode(), b"[1]", b"PK\x03\x04\xff\xfe", b"[" * 100_000):
        (tmp_path / "other").write_bytes(content)
        assert "not a policy" in refusal(tmp_path / "other")
