"""A compiled sketch stops when a reading or a command is stuck, and policy.json keeps those limits."""

import json
import shutil
from dataclasses import replace

import pytest

from mempi_torch import MempiError, load_policy, save_policy
from simulators.balancer import Balancer
from tests.deploy.export.rigs import balancing, decoded, flashed, powered
from tests.deploy.export.test_arming import hold_at

STEP = 0.02
POLICY = replace(balancing(), dwell_limits=[None, (-0.25, 0.25, 4), None, None, (-3, 3, 9)])
needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")


def rows_of(tmp_path, story, edits=None, integer=False):
    """story: (request, tilt, steps). The command is 4 V with the tilt's sign. Gives a row for each step."""
    command = flashed(tmp_path, tmp_path, POLICY, "plain", edits, STEP, integer=integer)
    with powered(command, integer, Balancer, POLICY) as board:
        hold_at(board, 0)
        received = board.run(2.5 * STEP)
        first = len(board.sensed)
        for board.waiting, tilt, steps in story:
            hold_at(board, tilt)
            received += board.run(steps * STEP)
    return [(row.stopped_by, row.values[-1]) for row in decoded(received) if row.tick >= first]


@needs_compiler
@pytest.mark.parametrize("integer", [False, True])
def test_it_stops_in_the_step_that_reaches_a_limit_and_counts_anew_when_armed(tmp_path, integer):
    story = [(b"arm\n", 0.3, 3), (b"", 0.1, 1), (b"", 0.3, 3), (b"", -0.3, 5), (b"arm\n", -0.1, 10)]
    assert rows_of(tmp_path, story, integer=integer) == [
        *[("", 4)] * 7,
        *[("", -4)] * 3,
        *[("stuck: tilt", 0)] * 2,
        *[("", -4)] * 8,
        *[("stuck: voltage", 0)] * 2,
    ]


@needs_compiler
@pytest.mark.parametrize(
    ("line", "driven"), [("", 3), ("#define POLICY_PATIENCE 1.5", 5), ("#define POLICY_PATIENCE 0", 20)]
)
def test_the_users_file_sets_its_patience_and_one_without_the_macro_is_protected(tmp_path, line, driven):
    rows = rows_of(tmp_path, [(b"arm\n", 0.3, 20)], {"#define POLICY_PATIENCE 1": line})
    assert rows == [("", 4)] * driven + [("stuck: tilt", 0)] * (20 - driven)


@needs_compiler
def test_while_exploring_only_readings_count(tmp_path):
    rows = rows_of(tmp_path, [(b"arm\nexplore 1\n", 0.1, 20), (b"", 0.3, 4)])
    assert [reason for reason, _ in rows] == [""] * 23 + ["stuck: tilt"]


def test_they_are_stored_in_format_4_and_damaged_ones_are_refused(tmp_path):
    path = tmp_path / "policy.json"
    save_policy(POLICY, path)
    document = json.loads(path.read_text())
    assert document["format_version"] == 4 and load_policy(path).dwell_limits == POLICY.dwell_limits
    entries = [[1, 0, 5], [0, 1], [0, 1, 0], [0, 1, 2.5], [0, 1, 1e9], [0, None, 5], 7, "123"]
    for damaged in ({}, None, [None], *([entry, *[None] * 4] for entry in entries)):
        path.write_text(json.dumps(document | {"dwell_limits": damaged}))
        with pytest.raises(MempiError, match=r"dwell.limit"):
            load_policy(path)
