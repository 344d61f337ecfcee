"""Telemetry and timing on boards whose serial ports and cores differ from an Uno's."""

import numpy as np
import pytest

from tests.deploy.export.rigs import PERIOD, decoded, flashed, needs_boards, plug_in, powered

pytestmark = needs_boards


def jitter(board, period=PERIOD):
    return np.ptp(board.sensed - period * np.arange(len(board.sensed)))


@pytest.mark.parametrize("name", ["mega", "no_room", "no_answer", "samd"])
def test_mempi_record_stores_every_row_and_no_step_is_late(tmp_path, tools, mempi, monkeypatch, name):
    with powered(flashed(tmp_path, tools, board=name)) as board:
        plug_in(board, monkeypatch)
        result = mempi("record", "port", "--out", "log.csv", "--explore", "--seconds", 1, "--wait", 5)
    assert "100 rows, 1 s; gaps 0, resets 0, rows missing 0, other lines 0, overruns 0" in result.stdout
    assert "the board was reset" in result.stdout and jitter(board) < 100e-6
    assert (tmp_path / "log.csv").read_text().count(",explore,") > 90


def test_a_request_too_soon_would_hold_a_mega_in_its_boot_loader(tmp_path, tools):
    """So the test above, in which the boot loader must be left alone, can fail."""
    with powered(flashed(tmp_path, tools, board="mega")) as board:
        board.reset()
        board.run(0.01)
        for _ in range(3):
            board.waiting = b"\ndescribe\n"
            board.run(0.4)
    assert not board.sensed


@pytest.mark.parametrize(("name", "overruns"), [("samd", 0), ("leonardo", 0), ("stalling", 1)])
def test_a_computer_that_stops_reading_delays_no_step_or_on_an_unknown_core_one(
    tmp_path, tools, name, overruns
):
    with powered(flashed(tmp_path, tools, board=name)) as board:
        received = board.run(0.1)
        board.is_read = False
        board.run(1)
        board.is_read, board.waiting = True, b"describe\n"
        rows = decoded(received + b"\n" + board.run(0.1))
    assert rows[-1].tick > 110 and rows[-1].overruns <= overruns
    assert (np.diff(board.sensed) > 1.01 * PERIOD).sum() == overruns


@pytest.mark.filterwarnings("ignore:for so short a period")
@pytest.mark.parametrize("period", [0.003, 0.011])
def test_a_core_that_sleeps_between_calls_of_loop_delays_no_step(tmp_path, tools, period):
    with powered(flashed(tmp_path, tools, board="one_processor", period=period)) as board:
        board.plant.is_held = True
        rows = decoded(board.run(4.2))
    assert len(rows) > 0.99 * len(board.sensed) and jitter(board, period) < 100e-6


@pytest.mark.parametrize("milliseconds", [21, 174])
def test_an_uno_r4_gets_a_watchdog_that_its_chip_has(tmp_path, tools, milliseconds):
    edits = {"#include <Arduino.h>": f"#include <Arduino.h>\n#define POLICY_WATCHDOG_MS {milliseconds}"}
    with powered(flashed(tmp_path, tools, board="no_room", edits=edits)) as board:
        assert decoded(board.run(0.05))
