"""When a sketch moves its robot, and when it stops it: a balancer on a simulated Uno and Mega."""

from dataclasses import replace
from math import isnan

import pytest

from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.training.envelope import measured_envelope
from simulators.balancer import Balancer
from tests.deploy.export.rigs import balancing, decoded, flashed, needs_boards, powered

pytestmark = needs_boards
TILT, STEP = 1, 0.02


@pytest.fixture(scope="module")
def policy():
    return replace(
        balancing(), envelope=measured_envelope(Problem(Balancer()), balancing(), 0, 10**6).envelope
    )


@pytest.fixture
def robot(tmp_path, tools, policy):
    def start(edits=None, board="uno", integer=False):
        command = flashed(tmp_path, tools, policy, board, edits, STEP, integer=integer)
        return powered(command, integer, Balancer, policy)

    return start


def volts(board, since=0):
    return {commands[0] for _, commands in board.driven[since:]}


def hold_at(board, tilt):
    plant = board.plant
    plant.is_held, plant.now = (
        True,
        plant.now._replace(state=plant.now.state * 0, readings=plant.now.readings * 0),
    )
    plant.now.state[0, TILT] = plant.now.readings[0, TILT] = tilt


@pytest.mark.parametrize(("name", "integer"), [("uno", True), ("no_room", False)])
def test_nothing_moves_before_arming_and_a_fall_stops_it_until_it_is_armed_again(robot, name, integer):
    with robot(board=name, integer=integer) as board:
        hold_at(board, 0.1)
        received = board.run(0.2)
        assert volts(board) == {0} and len(board.driven) > 8
        board.waiting, board.plant.is_held = b"arm\n", False
        received += board.run(0.5)
        assert volts(board, -20) == {-4, 4} and abs(board.plant.readings[-1][TILT]) < 0.2

        board.plant.now.state[0, 3] = 9  # a shove
        board.waiting = b"explore 1\n"
        received += board.run(0.3)
        fallen = [abs(readings[TILT]) > 0.6 for readings in board.plant.readings].index(True)
        hold_at(board, 0.1)
        board.waiting = b"explore 1\n"  # as a recorder goes on sending
        received += board.run(0.1)
        assert {commands[0] for commands in board.plant.commands[fallen + 1 :]} == {0}
        assert decoded(received)[-1].stopped_by.startswith("envelope: tilt")

        hold_at(board, 1.5)
        board.waiting, since = b"arm\n", len(board.driven)
        assert decoded(received + board.run(0.06))[-1].stopped_by == "envelope: tilt"
        assert volts(board, since) == {0}
        hold_at(board, 0.1)
        board.waiting = b"arm\n"
        assert decoded(received + board.run(0.06))[-1].values[-1] == 4


@pytest.mark.parametrize(("board", "booting"), [("uno", 0), ("mega", 1)])
def test_a_sensor_that_hangs_leads_to_a_reset_and_a_stopped_robot(robot, board, booting):
    hanging = {r"return (plant_sense.*);": r"if (!\1) for (;;) {}\n  return true;"}
    with robot(hanging, board) as board:
        hold_at(board, 0.1)
        board.run(booting + 0.1)
        board.waiting = b"arm\n"
        board.run(0.06)
        board.plant.works = False
        board.run(0.04)
        board.plant.works, since = True, len(board.driven)
        (hung, _), before = board.driven[-1], volts(board, -1)
        rows = decoded(board.run(booting + 0.4))
    assert before == {4} and volts(board, since) == {0}
    assert board.resets[0] - hung < 0.25 and board.driven[since][0] - hung < booting + 0.25
    assert [(row.tick, row.stopped_by) for row in rows] == [(tick, "reset") for tick in range(len(rows))]
    assert len(rows) > 8


def test_a_few_faults_pass_and_a_run_of_them_stops_it(robot):
    with robot(board="no_room") as board:
        hold_at(board, 0.1)
        board.waiting = b"arm\n"
        received = board.run(0.1)
        for steps, reason in ((4, ""), (4, ""), (5, "faults")):
            board.plant.works = False
            received += board.run(steps * STEP)
            board.plant.works = True
            received += board.run(3 * STEP)
            assert decoded(received)[-1].stopped_by == reason
    assert volts(board, -8) == {0}


def test_the_users_function_arms_it_only_by_turning_true_and_their_own_limit_stops_it(robot):
    edits = {
        r"  \(void\)readings;\n  return false;": "  return fabs(readings[POLICY_READING_TILT]) < 0.05;",
        r"return !policy_outside": "return readings[POLICY_READING_TILT] < 0.3 && !policy_outside",
    }
    story = [
        (0.01, b"", "reset"),  # upright at power-up, as after the watchdog
        (0.2, b"", "reset"),
        (0.01, b"", ""),
        (0.2, b"", ""),
        (0.01, b"stop\n", "request"),
        (0.2, b"", "request"),
        (0.01, b"", ""),
        (0.35, b"", "limits"),
        (0.2, b"", "limits"),
    ]
    with robot(edits, "no_room") as board:
        received = b""
        for tilt, board.waiting, reason in story:
            hold_at(board, tilt)
            received += board.run(0.08)
            assert decoded(received)[-1].stopped_by == reason


@pytest.mark.parametrize("integer", [False, True])
def test_a_reading_that_is_left_as_exported_is_a_fault(robot, integer):
    forgetful = {r"  return plant_sense.*": "  readings[0] = readings[1] = readings[2] = 0;\n  return true;"}
    with robot(forgetful, "no_room", integer) as board:
        board.waiting = b"arm\n"
        rows = decoded(board.run(0.2))
    assert {row.status for row in rows} == {"fault"} and volts(board) == {0}
    assert rows[-1].stopped_by == "faults" and isnan(rows[-1].values[3])
