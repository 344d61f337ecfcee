"""`mempi record` against made-up boards on pseudo-terminals. Their lines follow docs/reference/sketch.md."""

import csv
import io
import json
import os
import select
import signal
import struct
import sys
import time
from binascii import crc_hqx
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mempi_torch.deploy.recording.link import Link
from mempi_torch.deploy.recording.log import Log
from mempi_torch.sysid.logs.robot_log import read_robot_log

serial, tty = pytest.importorskip("serial"), pytest.importorskip("tty")
FIELDS = {
    "format_version": 1,
    "period_us": 20000,
    "readings": ["tilt"],
    "commands": ["volts"],
    "scales": None,
}


class Sketch:
    def __init__(self, **fields):
        text = json.dumps(FIELDS | fields, separators=(",", ":")).encode()
        self.crc = crc_hqx(text, 0xFFFF)
        self.description = b"#mempi %s*%04X\n" % (text, self.crc)

    def row(self, tick, mode=0, status=0):
        data = struct.pack("<IIHBBff", tick, 4, 0, mode, status, tick / 8, -0.7)
        return b">%s%04X\n" % (data.hex().upper().encode(), crc_hqx(data, self.crc))

    def rows(self, *ticks):
        return b"".join(map(self.row, range(*ticks)))


SKETCH = Sketch()


class Cable:
    """The link called `port` leads to our pseudo-terminal only while it is plugged in."""

    def __init__(self):
        self.plug()

    def plug(self):
        self.ours, self.theirs = os.openpty()
        self.heard = b""
        tty.setraw(self.theirs)
        Path("port").symlink_to(os.ttyname(self.theirs))

    def unplug(self):
        if Path("port").is_symlink():
            Path("port").unlink()
            os.close(self.ours)
            os.close(self.theirs)

    def hear(self, request):
        while request not in self.heard:
            assert select.select([self.ours], [], [], 20)[0]
            self.heard += os.read(self.ours, 100)

    def answer(self, data):
        self.hear(b"describe\n")
        os.write(self.ours, data)


@pytest.fixture
def cable(mempi, monkeypatch):
    monkeypatch.setattr("mempi_torch.deploy.recording.recorder._BOOTING", 0.05)
    cable = Cable()
    yield cable
    cable.unplug()


@pytest.fixture
def record(mempi, cable):
    def run(board, *words):
        with ThreadPoolExecutor(1) as pool:
            playing = pool.submit(board)
            result = mempi("record", "port", "--out", "log.csv", *words)
            playing.result()
        return result

    return run


def column(name):
    lines = Path("log.csv").read_text(encoding="utf-8").splitlines()  # at once, as the file may be growing
    return [row[name] for row in csv.DictReader(lines)]


def until_stored(rows):
    deadline = time.monotonic() + 20
    while len(column("time")) < rows:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_noise_gaps_and_a_reset_cost_only_the_damaged_rows(record, cable):
    sent = [
        SKETCH.row(6)[9:] + SKETCH.rows(7, 9) + SKETCH.description,  # it joins in mid-line
        b"\xff\x00my own print" + SKETCH.row(9).replace(b"\n", b"\r\n"),
        SKETCH.row(10).replace(b"0", b"1", 1),
        SKETCH.row(11)[:-1] + SKETCH.rows(12, 14),
        SKETCH.row(14)[:20] + SKETCH.description + SKETCH.rows(3),
    ]
    result = record(lambda: cable.answer(b"".join(sent)), "--seconds", 9 * 0.02)
    assert "9 rows, 0.18 s; gaps 1, resets 1, rows missing 1" in result.stdout
    assert column("lost") == list("000100000") and column("episode") == list("000111222")
    log = read_robot_log("log.csv", ["tilt", "volts"])
    assert (log.columns["tilt"] * 8).tolist() == [7, 8, 9, 11, 12, 13, 0, 1, 2]
    assert log.lengths.tolist() == [3, 3, 3] and log.period == pytest.approx(0.02)
    assert set(log.columns["volts"]) == {-0.7} and b"explore" not in cable.heard


def test_goes_on_after_the_cable_is_back_and_keeps_all_when_it_is_not(record, cable):
    def board():
        cable.answer(SKETCH.description + SKETCH.rows(5))
        until_stored(5)
        cable.unplug()
        cable.plug()
        cable.answer(SKETCH.rows(40, 43))
        until_stored(8)
        cable.unplug()

    result = record(board, "--wait", 1.2)
    assert result.returncode == 1
    assert (
        result.stderr
        == "error: port: unplugged, and not back within 1.2 s; log.csv holds the 8 rows received\n"
    )
    assert column("lost")[4:7] == ["0", "35", "0"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_the_log_and_the_exploring(record, cable, number):
    def board():
        cable.answer(SKETCH.description + SKETCH.rows(3))
        cable.hear(b"explore 25\n")
        until_stored(3)
        os.kill(os.getpid(), number)
        cable.hear(b"stop\n")

    assert record(board, "--explore", 0.25).returncode == 0
    assert len(column("tilt")) == 3


@pytest.mark.parametrize(
    ("sent", "message", "kept"),
    [
        (b"hello\n", "no exported sketch answered within 0.3 s", 0),
        (SKETCH.rows(4), "holds the 4 rows received, not decoded", 4),
        (SKETCH.description + SKETCH.row(0, mode=3), "failed its self-test", 0),
        (
            SKETCH.description + SKETCH.rows(2) + Sketch(period_us=5).description,
            "another sketch; log.csv holds",
            3,
        ),
        (SKETCH.description + SKETCH.rows(2) + Sketch(period_us=5).rows(2, 9), "no readable row came", 3),
        (Sketch(format_version=4).description, "format 4 is newer", 0),
        (Sketch(scales=[0, 1]).description, "describes itself wrongly", 0),
        (Sketch(readings=3).description, "describes itself wrongly", 0),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_board_that_cannot_be_recorded_gets_one_line(record, cable, sent, message, kept):
    result = record(lambda: cable.answer(sent), "--wait", 0.3)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and message in line
    assert len(Path("log.csv").read_text().splitlines()) == kept if kept else not Path("log.csv").exists()


def test_a_port_or_a_file_that_cannot_be_used_gets_one_line(refusal, cable, monkeypatch):
    Path("old.csv").write_text("mine")
    assert "missing: no such port" in refusal("record", "missing", "--out", "log.csv")
    assert "cannot be opened as a serial port" in refusal("record", "old.csv", "--out", "log.csv")
    assert "never overwritten" in refusal("record", "port", "--out", "old.csv")
    for option in ("--explore=2", "--seconds=0", "--wait=nan", "--baud=0"):
        assert f"{option.partition('=')[0]} must be" in refusal("record", "port", "--out", "log.csv", option)
    with serial.Serial("port", exclusive=True):
        assert "another program is using it" in refusal("record", "port", "--out", "log.csv")
    monkeypatch.setitem(sys.modules, "serial", None)
    assert "pip install '.[serial]'" in refusal("record", "port", "--out", "log.csv")
    assert Path("old.csv").read_text() == "mine" and not Path("log.csv").exists()


def logged(*pieces):
    stream = io.StringIO()
    log = Log(Path("log.csv"), stream)
    for piece in pieces:
        log.take(piece)
    log.end_line()
    return list(csv.reader(io.StringIO(stream.getvalue())))


@given(
    noise=st.dictionaries(st.integers(0, 9), st.tuples(st.integers(0, 46), st.binary(min_size=1))),
    size=st.integers(1, 99),
)
def test_every_whole_row_is_kept_and_no_other_is_misread(noise, size):
    lines = [SKETCH.row(tick) for tick in range(10)]
    for tick, (at, bytes_) in noise.items():
        lines[tick] = lines[tick][:at] + bytes_ + lines[tick][at + 1 :]
    data = SKETCH.description + b"".join(lines)
    rows = logged(*(data[k : k + size] for k in range(0, len(data), size)))[1:]
    whole = [tick for tick in range(10) if SKETCH.row(tick)[:-1] in data]
    assert [(float(row[2]) * 8, row[3]) for row in rows] == [(tick, "-0.7") for tick in whole]


def test_names_stay_text_and_apart_from_the_logs_own():
    odd = Sketch(readings=["=1+1"], commands=["Mode"])
    titles, row = logged(odd.description, odd.row(0, status=3)[:-1])
    assert titles == ["time", "episode", "'=1+1", "Mode", "board_mode", "status", "lost", "overruns"]
    assert row == ["0.000004", "0", "nan", "-0.7", "control", "unread", "0", "0"]


def test_a_stopped_robot_is_stored_with_its_reason_and_a_warning(record, cable):
    new = Sketch(format_version=2)
    sent = new.description + b"".join(new.row(9000 + k, mode) for k, mode in enumerate([0, 8, 8, 2, 5]))
    with pytest.warns(UserWarning, match="the robot is stopped") as caught:
        result = record(lambda: cable.answer(sent), "--seconds", 0.1)
    assert column("mode") == ["control", *["stop"] * 4] and "rows stopped 4" in result.stdout
    assert column("stopped_by") == ["", "envelope: tilt", "envelope: tilt", "request", "faults"]
    assert len(caught) == 3 and "'tilt' is far outside the range" in str(caught[0].message)
    assert "was reset" not in result.stdout and b"control" not in cable.heard
    assert read_robot_log("log.csv", ["tilt", "volts"]).lengths.sum() > 0


def test_a_stuck_reading_or_command_is_named_with_the_remedy(record, cable):
    new = Sketch(format_version=3)
    sent = new.description + b"".join(new.row(9000 + k, mode) for k, mode in enumerate([0, 8, 9, 10]))
    with pytest.warns(UserWarning, match="the robot is stopped") as caught:
        record(lambda: cable.answer(sent), "--seconds", 0.08)
    assert column("stopped_by") == ["", "envelope: tilt", "stuck: tilt", "stuck: volts"]
    assert "'volts' stayed high or low" in str(caught[2].message) and "_PATIENCE" in str(caught[2].message)


def test_a_sketch_of_the_first_format_that_was_left_stopped_also_draws_the_warning(record, cable):
    sent = SKETCH.description + SKETCH.row(0, mode=2) + SKETCH.row(1, mode=2)
    with pytest.warns(UserWarning, match="told to stop, as at the end of an earlier recording"):
        assert "was reset" in record(lambda: cable.answer(sent), "--seconds", 0.04).stdout


def test_closing_the_port_leaves_the_lines_that_would_reset_a_board(cable, monkeypatch):
    termios = pytest.importorskip("termios")
    settings = termios.tcgetattr(cable.theirs)
    settings[2] |= termios.HUPCL
    termios.tcsetattr(cable.theirs, termios.TCSANOW, settings)
    Link("port", 115200).close()
    assert not termios.tcgetattr(cable.theirs)[2] & termios.HUPCL

    windows_port = Mock(rts=True)
    windows_port.close.side_effect = lambda: seen.append(windows_port.rts)
    monkeypatch.setattr(serial, "Serial", lambda *_, **__: windows_port)
    link, seen = Link("COM3", 115200), []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        link.close()
    assert seen == [False]


@pytest.mark.parametrize(
    ("cause", "hint"),
    [
        ("PermissionError(13, 'Zugriff verweigert', None, 5)", "close the serial monitor"),
        ("FileNotFoundError(2, 'The system cannot find the file specified.', None, 2)", "no such port"),
    ],
)
def test_the_errors_of_windows_get_their_hints(refusal, monkeypatch, cause, hint):
    error = serial.SerialException(f"could not open port 'COM3': {cause}")
    monkeypatch.setattr(serial, "Serial", Mock(side_effect=error))
    assert hint in refusal("record", "COM3", "--out", "log.csv")
