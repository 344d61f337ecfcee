"""The sketch with Arduino's own core, under simavr. The pendulum is its plant."""

import csv
import subprocess
from contextlib import closing
from dataclasses import replace
from math import copysign, cos, isnan

import numpy as np
import pytest
import torch

from benchmarks import sketch
from mempi_torch import Controller, Policy, export_policy
from mempi_torch.declarations.interface import Interface
from mempi_torch.export.c_header import c_parts
from mempi_torch.export.rounding import rounded
from mempi_torch.files.logs.robot_log import read_robot_log
from mempi_torch.recording.telemetry import description_in, rows_in
from simulators.pendulum import Pendulum
from tests.export.cases import POLICIES, typical_readings
from tests.export.trees import TREES

pytestmark = pytest.mark.skipif(
    not sketch.is_installed(), reason="needs gcc-avr, libsimavr-dev, arduino-core-avr"
)
PERIOD = 0.01  # of the board; each step is still 0.05 s of the pendulum's


def swing_up():
    """By hand: pump in energy, and near the top, a linear law."""
    interface, table = Interface(Pendulum().sensors, Pendulum().actuators), []
    for angle in typical_readings(interface.sensors[0]):
        for speed in typical_readings(interface.sensors[1]):
            pumping = copysign(2, speed * (15 - 15 * cos(angle) - speed**2 / 2))
            torque = -10 * angle - 2 * speed if abs(angle) < 0.8 else pumping
            table.append(round(np.clip(torque, -2, 2)) + 2)
    return Policy(torch.tensor([table]), interface, stationary=True)


POLICY = swing_up()


@pytest.fixture(scope="module")
def tools(tmp_path_factory):
    return sketch.build_tools(tmp_path_factory.mktemp("tools"))


def flashed(folder, tools, integer=False, edits=None):
    exported = export_policy(POLICY, "arduino", folder, integer=integer, period=PERIOD)
    return sketch.build(exported, tools, sketch.FILLED_IN | (edits or {}))


def powered(image, tools, integer=False):
    return closing(sketch.Board(image, tools, sketch.Plant(Pendulum(), POLICY, integer)))


def decoded(received):
    description = next(filter(None, map(description_in, received.splitlines())))
    return [row for row in map(description.row, rows_in(received)) if row]


def by_the_table(readings):
    return [list(Controller(POLICY).step(row)) for row in readings]


def test_swings_the_plant_up_on_time_while_mempi_record_stores_it(tmp_path, tools):
    out = tmp_path / "log.csv"
    with powered(flashed(tmp_path, tools), tools) as board:
        assert sketch.recorded(board, ["--out", out, "--seconds", 150 * PERIOD]) == 0
    readings, commands = np.array(board.plant.readings), board.plant.commands
    assert abs(readings[0, 0]) > 1 and abs(readings[120:, 0]).max() < 0.2
    assert commands == by_the_table(readings[: len(commands)])
    times = np.array(board.sensed) / sketch.HERTZ
    assert np.ptp(times - PERIOD * np.arange(len(times))) < 100e-6

    log = read_robot_log(out, ["angle", "angular_velocity", "torque"])
    (rows,) = log.lengths
    assert rows >= 150 and log.period == pytest.approx(PERIOD, rel=1e-3)
    stored = np.column_stack(list(log.columns.values())).astype(np.float32)
    np.testing.assert_array_equal(stored, np.hstack([readings[:rows], commands[:rows]]))
    with out.open() as stream:
        assert {(row["mode"], row["overruns"]) for row in csv.DictReader(stream)} == {("control", "0")}


def test_explores_only_when_asked_within_bounds_and_not_for_long(tmp_path, tools):
    edits = {r"  \(void\)commands;\n  return true;": "  return commands[0] < 2;"}
    with powered(flashed(tmp_path, tools, True, edits), tools, True) as board:
        board.waiting = (
            b"e\nexplore\nexplore 0\nexplore 101\nxexplore 50\nexplore 5x\n" + b"x" * 16 + b"explore 9\n"
        )
        received = board.run(0.15)
        assert not board.waiting and {row.mode for row in decoded(received)} == {"control"}
        board.waiting = b"explore 100\n"
        received += board.run(2.1)
        board.waiting = b"control\n"
        rows = decoded(received + board.run(0.05))
    exploring = [row for row in rows if row.mode == "explore"]
    assert len(exploring) == pytest.approx(2 / PERIOD, abs=2)
    own = by_the_table([board.plant.readings[row.tick] for row in exploring])
    assert {row.values[2] for row, table in zip(exploring, own, strict=True) if row.values[2:] != table} == {
        -2,
        -1,
        0,
        1,
    }
    assert {row.values[2] for row in rows if row.mode == "stop"} == {0}
    assert rows[-1].mode == "control"
    assert [row.values[2:] for row in rows] == board.plant.commands[: len(rows)]


def test_counts_an_overrun_keeps_its_phase_and_is_safe_on_a_fault(tmp_path, tools):
    slow = {r"Serial.write\(2\);": "static int calls; if (++calls == 5) delay(22); Serial.write(2);"}
    with powered(flashed(tmp_path, tools, edits=slow), tools) as board:
        received = board.run(0.12)
        board.plant.works = False
        rows = decoded(received + board.run(0.05))
    assert [(row.tick, row.overruns) for row in rows[2:6]] == [(2, 0), (3, 0), (6, 1), (7, 1)]
    assert max(row.late for row in rows) < 100
    assert rows[5].values[2] != 0 and board.plant.commands[-1] == [0]
    assert rows[-1].status == "unread" and isnan(rows[-1].values[0])


@pytest.mark.parametrize("integer", [False, True])
def test_one_wrong_bit_in_any_table_fails_the_self_test(tmp_path, tools, integer):
    image = flashed(tmp_path, tools, integer)
    sound = image.read_bytes()
    for array in c_parts(rounded(POLICY) if integer else POLICY, "policy").arrays():
        damaged = bytearray(sound)
        damaged[sound.index(array.values.tobytes()) + array.values.nbytes - 4] ^= 1
        image.write_bytes(damaged)
        with powered(image, tools, integer) as board:
            board.waiting = b"control\nexplore 100\n"
            rows = decoded(board.run(0.08))
        assert {row.mode for row in rows} == {"failed"}
        assert np.unique(board.plant.commands).tolist() == [0]


def test_wrong_code_fails_the_self_test(tmp_path, tools):
    folder = export_policy(POLICY, "arduino", tmp_path, period=PERIOD)
    header = folder / "policy.h"
    header.write_text(header.read_text().replace("x = readings[1];", "x = -readings[1];"))
    with powered(sketch.build(folder, tools), tools) as board:
        assert {row.mode for row in decoded(board.run(0.06))} == {"failed"}


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("policy", [POLICIES["awkward"], TREES["mixed"][0]], ids=["awkward", "mixed"])
def test_as_exported_it_passes_its_self_test_and_names_its_columns(tmp_path, tools, policy, integer):
    folder = export_policy(
        replace(policy, training={"time_step": 0.1}), "arduino", tmp_path, "arm", integer=integer
    )
    command = [tools / "emulator", sketch.build(folder, tools, {}), str(sketch.HERTZ), str(sketch.HERTZ // 2)]
    received = bytes(map(int, subprocess.check_output(command, input=b"\n").split()[1::2]))
    assert description_in(received).readings == [sensor.name for sensor in policy.interface.inputs]
    row = decoded(received)[-1]
    assert (row.mode, row.status) == ("control", "unread")
    safe = [actuator.safe for actuator in policy.interface.actuators]
    assert row.values[-len(safe) :] == pytest.approx(safe)
