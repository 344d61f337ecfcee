"""The sketch with Arduino's own core under simavr, or on a mock core where only its logic matters."""

import csv
import re
import shutil
from configparser import ConfigParser
from dataclasses import replace
from itertools import product
from math import isnan
from pathlib import Path

import numpy as np
import pytest

from benchmarks.export import boards
from mempi_torch import Actuator, Controller, export_policy
from mempi_torch.deploy.export.c_header import Header
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.recording.telemetry import description_in
from mempi_torch.sysid.logs.robot_log import read_robot_log
from simulators.pendulum import Pendulum
from tests.deploy.export.cases import POLICIES, RANGE, random_policy
from tests.deploy.export.rigs import PERIOD, POLICY, decoded, flashed, needs_boards, plug_in, powered
from tests.deploy.export.trees import FILTERED, TREES, bank, random_tree

pytestmark = needs_boards


def by_the_table(readings):
    return [list(Controller(POLICY).step(row)) for row in readings]


def test_swings_the_plant_up_on_time_while_mempi_record_stores_it(tmp_path, tools, mempi, monkeypatch):
    with powered(flashed(tmp_path, tools)) as board:
        plug_in(board, monkeypatch)
        assert mempi("record", "port", "--out", "log.csv", "--arm", "--seconds", 150 * PERIOD).returncode == 0
        board.run(0.03)
    with Path("log.csv").open() as stream:
        states = [(row["mode"], row["overruns"]) for row in csv.DictReader(stream)]
    armed = states.index(("control", "0"))
    assert 0 < armed < 5 and set(states[armed:]) == {("control", "0")}
    readings, commands = np.array(board.plant.readings), board.plant.commands
    assert abs(readings[0, 0]) > 1 and abs(readings[120:150, 0]).max() < 0.2
    assert commands[armed:150] == by_the_table(readings[armed:150]) and commands[-1] == [0]
    assert np.ptp(board.sensed - PERIOD * np.arange(len(board.sensed))) < 100e-6

    log = read_robot_log("log.csv", ["angle", "angular_velocity", "torque"])
    (rows,) = log.lengths
    assert rows >= 150 - armed and log.period == pytest.approx(PERIOD, rel=1e-3)
    stored = np.column_stack(list(log.columns.values())).astype(np.float32)
    steps = slice(len(states) - rows, len(states))
    np.testing.assert_array_equal(stored, np.hstack([readings[steps], commands[steps]]))


def test_explores_only_when_armed_and_asked_within_bounds_and_not_for_long(tmp_path, tools):
    edits = {r"  \(void\)commands;\n  return true;": "  return commands[0] < 2;"}
    with powered(flashed(tmp_path, tools, board="samd", edits=edits, integer=True), True) as board:
        received = board.run(0.02)
        board.waiting = b"explore 50\n"
        received += board.run(0.03)
        assert {row.stopped_by for row in decoded(received)} == {"reset"}
        board.waiting = b"arm\ne\nexplore\nexplore 0\nexplore 101\nxexplore 50\nexplore 5x\n"
        board.waiting += b"x" * 16 + b"explore 9\n"
        received += board.run(0.1)
        assert not board.waiting and {row.mode for row in decoded(received)} == {"stop", "control"}
        board.waiting = b"explore 100\n"
        received += board.run(2.1)
        board.waiting = b"control\n"
        rows = decoded(received + board.run(0.05))
    exploring = [row for row in rows if row.mode == "explore"]
    assert len(exploring) == pytest.approx(2 / PERIOD, abs=2)
    own = by_the_table([board.plant.readings[row.tick] for row in exploring])
    drawn = {row.values[2] for row, table in zip(exploring, own, strict=True) if row.values[2:] != table}
    assert drawn == {-2, -1, 0, 1}
    assert {(row.stopped_by, row.values[2]) for row in rows if row.mode == "stop"} == {
        ("reset", 0),
        ("no requests", 0),
    }
    assert rows[-1].mode == "control"
    assert [row.values[2:] for row in rows] == board.plant.commands[: len(rows)]


def test_filters_follow_the_explored_commands_and_an_overrun_and_start_anew_when_armed(tmp_path, tools):
    sensors = [replace(sensor, edges=(), is_learned=True) for sensor in Pendulum().sensors]
    policy, _ = random_tree(sensors, Pendulum().actuators, 20, filters=bank(sensors, Pendulum().actuators))
    edits = {  # the table's own commands show in a row only where exploring is refused
        r"  \(void\)commands;\n  return true;": "  static int calls; (void)commands; return ++calls % 2;",
        r"  plant_drive": "  static int calls; if (++calls == 30) delay(25);\n  plant_drive",
    }
    with powered(flashed(tmp_path, tools, policy, "no_room", edits), policy=policy) as board:
        received = b""
        for request in (b"", b"arm\nexplore 100\n", b"stop\n", b"arm\n"):
            board.waiting = request
            received += board.run(0.2)
    rows, controller, explored, unequal = decoded(received), Controller(policy), 0, 0
    assert len(rows) > len(board.sensed) - 2 and rows[-1].overruns == 1
    for row in rows:
        if row.mode == "stop":
            controller.reset()
            continue
        explored += row.mode == "explore"
        is_own = list(controller.step(row.values[:2])) == row.values[2:]
        assert is_own or (row.mode == "explore" and explored % 2)
        controller.applied(row.values[2:])
        unequal += not is_own
    assert unequal > 3


def test_counts_an_overrun_keeps_its_phase_and_is_safe_on_a_fault(tmp_path, tools):
    slow = {r"  plant_drive": "  static int calls; if (++calls == 5) delay(22);\n  plant_drive"}
    with powered(flashed(tmp_path, tools, edits=slow)) as board:
        received = board.run(0.004)
        board.waiting = b"arm\n"
        received += board.run(0.12)
        board.plant.works = False
        rows = decoded(received + board.run(0.05))
    assert [(row.tick, row.overruns) for row in rows[2:6]] == [(2, 0), (3, 0), (6, 1), (7, 1)]
    assert max(row.late for row in rows) < 100
    assert rows[5].values[2] != 0 and board.plant.commands[-1] == [0]
    assert rows[-1].status == "unread" and isnan(rows[-1].values[0])


def test_an_ino_file_of_the_last_release_still_controls_from_power_up(tmp_path, tools):
    """Neither the envelope, nor a run of faults, nor a slow sensor stops it, and `explore` restarts it."""
    shutil.copytree(Path(__file__).with_name("kept"), tmp_path / "policy")
    slow = {r"  plant_drive": "  static int calls; if (++calls == 9) delay(200);\n  plant_drive"}
    with powered(
        flashed(tmp_path, tools, replace(POLICY, envelope=[(0, 0.1), (9, 10)]), edits=slow)
    ) as board:
        received = board.run(0.35)
        assert board.plant.commands == by_the_table(board.plant.readings[: len(board.plant.commands)])
        board.plant.works = False
        received += board.run(0.15)
        board.plant.works = True
        received += board.run(0.03)
        assert {row.mode for row in decoded(received)} == {"control"} and board.plant.commands[-1] != [0]
        for request, mode in ((b"stop\n", "stop"), (b"explore 5\n", "explore")):
            board.waiting = request
            received += board.run(0.03)
            assert decoded(received)[-1].mode == mode
    assert description_in(received).format_version == 1


@pytest.mark.parametrize("integer", [False, True])
def test_one_wrong_bit_in_any_table_fails_the_self_test(tmp_path, tools, integer):
    command, image = flashed(tmp_path, tools, integer=integer), tmp_path / "policy" / "sketch.bin"
    sound = image.read_bytes()
    for array in Header(Rounded(POLICY) if integer else POLICY, "policy").tables:
        damaged = bytearray(sound)
        damaged[sound.index(array.values.tobytes()) + array.values.nbytes - 4] ^= 1
        image.write_bytes(damaged)
        with powered(command, integer) as board:
            received = board.run(0.004)
            board.waiting = b"stop\ncontrol\nexplore 100\n"
            rows = decoded(received + board.run(0.08))
        assert {row.mode for row in rows} == {"failed"} and not board.waiting
        assert np.unique(board.plant.commands).tolist() == [0]


def test_wrong_code_fails_the_self_test(tmp_path, tools):
    folder = export_policy(POLICY, "arduino", tmp_path, period=PERIOD)
    header = folder / "policy.h"
    header.write_text(header.read_text().replace("x = readings[1];", "x = -readings[1];"))
    with powered(boards.build(folder, "uno", tools)) as board:
        assert {row.mode for row in decoded(board.run(0.06))} == {"failed"}


AS_EXPORTED = {
    "awkward": POLICIES["awkward"],
    "mixed": TREES["mixed"][0],
    "filters": FILTERED["filters"][0],
    "minus zero": random_policy([RANGE], [Actuator("volts", [-1, -0.0, 1])], stationary=True),
}


@pytest.mark.filterwarnings("ignore:[\\s\\S]*whenever the robot is stopped")
@pytest.mark.parametrize(
    ("case", "integer"), [*product(AS_EXPORTED, [False]), ("mixed", True), ("filters", True)]
)
def test_as_exported_it_passes_its_self_test_and_names_its_columns(tmp_path, tools, case, integer):
    policy = replace(AS_EXPORTED[case], training={"time_step": 0.1})
    folder = export_policy(policy, "arduino", tmp_path, "arm", integer=integer)
    with powered(boards.build(folder, "uno", tools)) as board:
        received = b""
        while not re.search(rb"\n>\w+\n", received) and board.seconds < 0.4:
            received += board.run(0.01)
    assert description_in(received).readings == [sensor.name for sensor in policy.interface.inputs]
    row = decoded(received)[-1]
    assert (row.mode, row.stopped_by, row.status) == ("stop", "reset", "unread")
    safe = [actuator.safe for actuator in policy.interface.actuators]
    assert row.values[-len(safe) :] == pytest.approx(safe)


def test_the_folder_is_a_platformio_project_that_monitors_at_the_sketchs_rate(tmp_path):
    with pytest.warns(UserWarning, match="--baud 500000"):
        folder = export_policy(POLICY, "arduino", tmp_path, period=0.004)
    project = ConfigParser()
    project.read(folder / "platformio.ini")
    assert (folder / project["platformio"]["src_dir"] / "policy.ino").exists()
    assert project["env:uno"].getint("monitor_speed") == 500_000
