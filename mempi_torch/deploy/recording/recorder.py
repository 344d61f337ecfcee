"""`mempi record`: from a port to a log, until there is enough, or the user or the board stops."""

import time
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from math import inf
from pathlib import Path

from mempi_torch.deploy.recording.link import Link
from mempi_torch.deploy.recording.log import Log
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.interrupts import Interrupted, Interrupts

_BETWEEN_REQUESTS = 0.5  # seconds; a sketch stops exploring after 2 without one
_BOOTING = 2.5  # seconds, in which a boot loader that hears nothing starts the sketch
_LATE, _ARMING = 0.2, 0.3  # seconds, that a row may take to come, and a request to show in the rows
_WAS_RESET = (
    "the board was reset, as opening the port does to an Uno or a Mega; a running robot is stopped by that"
)
_REASONS = {
    "reset": "it has not been armed since a reset, by the power, the port or the watchdog; --arm arms it",
    "request": "it was told to stop, as at the end of an earlier recording; --arm starts it again",
    "no requests": "it was exploring, and the requests to go on did not reach it; --arm starts it again",
    "faults": "its sensors failed in too many steps in a row",
    "limits": "its within_limits returned false",
    "envelope": "{reading!r} is far outside the range of training; if that is safe, change within_limits",
    "stuck": "{reading!r} stayed high or low for far longer than in training, as after a fall or a stall; "
    "if that is safe, raise the macro that ends in _PATIENCE, which the sketch's _loop.h file describes",
}


def record(
    port: str,
    out: Path,
    baud: int,
    seconds: float,
    explore: float | None,
    wait: float,
    progress: Callable[[Log], None],
    arm: bool = False,
    tell: Callable[[str], None] = print,
) -> Log:
    """explore: the share of steps with random commands. wait: the longest time without a row.

    arm: start the robot, and stop it at the end, as exploring also does. tell: takes a line for the user.
    """
    arm = arm or explore is not None
    require(baud > 0, f"--baud must be above 0, not {baud}")
    require(seconds > 0, f"--seconds must be above 0, not {seconds:g}")
    require(0 < wait <= inf, f"--wait must be above 0, not {wait:g}")
    require(explore is None or 0.01 <= explore <= 1, f"--explore must be from 0.01 to 1, not {explore}")
    require(not out.exists(), f"{out} exists already, and a recording is never overwritten; choose another")
    with closing(Link(port, baud)) as link, Interrupts() as interrupts:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            log, problem = Log(out, stream), "interrupted before the first row"
            requests, notices = _Requests(link, log, explore, arm, wait), _Notices(link, log, arm, tell)
            try:
                with suppress(Interrupted):
                    _listen(link, log, interrupts, requests, notices, seconds, wait, progress)
                log.end_line()
                notices.give(time.monotonic(), is_last=True)
                if log.counts["rows"]:
                    return log
            except MempiError as error:
                problem = str(error)
            finally:
                if arm:
                    link.send("stop")
    raise MempiError(f"{port}: {problem}{_what_is_kept(log)}")


class _Requests:
    """What is sent to the board, and when.

    A boot loader that gets any byte waits for an upload, and a Mega's never leaves while bytes keep coming.
    So a silent board, which may have just been reset, is left alone for a while, and for longer each time.
    """

    def __init__(self, link: Link, log: Log, explore: float | None, arm: bool, wait: float) -> None:
        self._link, self._log, self._explore, self._arm = link, log, explore, arm
        self._shortest_pause = self._pause = min(_BOOTING, wait / 2)
        self._asked = -inf

    def send(self, now: float, heard: float) -> None:
        """heard: when the last row came."""
        link, log = self._link, self._log
        if now - heard > log.period + _LATE:
            if now - max(heard + log.period, self._asked, link.opened_at) > self._pause:
                self._ask("describe", now)
                self._pause *= 2
            return
        self._pause = self._shortest_pause
        if now - self._asked < _BETWEEN_REQUESTS and not (self._arm and log.description):
            return
        if log.description is None:
            self._ask("describe", now)
            return
        if self._arm:  # once, so that a robot that has stopped itself stays so
            self._arm = False
            self._ask("control", now)
        if self._explore is not None:  # the robot explores only while it is recorded
            self._ask(f"explore {round(100 * self._explore)}", now)

    def _ask(self, request: str, now: float) -> None:
        self._link.send(request)
        self._asked = now


class _Notices:
    """Tells the user, once each, what became of the robot."""

    def __init__(self, link: Link, log: Log, arms: bool, tell: Callable[[str], None]) -> None:
        self._link, self._log, self._arms, self._tell = link, log, arms, tell
        self._excused: float | None = None  # the rows that come before a request to arm takes effect
        self._told: set[str] = set()

    def give(self, now: float, is_last: bool = False) -> None:
        link, log = self._link, self._log
        if log.first is None:
            return
        if self._excused is None:
            self._excused = self._arms * (log.counts["rows"] + 2 + _ARMING / log.period)
            if log.first.tick * log.period <= now - link.opened_at:
                self._tell(_WAS_RESET)
        never_ran = is_last and log.counts["stopped"] == log.counts["rows"]
        for reason, row in log.reasons.items():
            if reason not in self._told and (
                row > self._excused or (never_ran and row == log.counts["rows"])
            ):
                self._told.add(reason)
                warnings.warn(
                    f"the robot is stopped, and gets only the safe commands: {_why(reason)}", stacklevel=1
                )


def _why(reason: str) -> str:
    kind, _, reading = reason.partition(": ")
    return _REASONS[kind].format(reading=reading)


def _listen(
    link: Link,
    log: Log,
    interrupts: Interrupts,
    requests: _Requests,
    notices: _Notices,
    seconds: float,
    wait: float,
    progress: Callable[[Log], None],
) -> None:
    stored = synced = time.monotonic()
    heard = -inf
    while log.seconds < seconds * (1 - 1e-9):
        with interrupts.allowed():  # only here, so that no row is dropped between the port and the file
            pass
        rows, early = log.counts["rows"], len(log.early)
        log.take(link.read())
        if not link.is_plugged:
            log.end_line()
        now = time.monotonic()
        stored = now if log.counts["rows"] > rows else stored
        heard = now if log.counts["rows"] > rows or len(log.early) > early else heard
        if now - stored - 2 * log.period > wait:
            raise MempiError(_why_silent(link, log, wait))
        requests.send(now, heard)
        notices.give(now)
        if now - synced > _BETWEEN_REQUESTS or (not rows and log.counts["rows"]):
            synced = now
            log.sync()
            progress(log)


def _why_silent(link: Link, log: Log, wait: float) -> str:
    if not link.is_plugged:
        return f"unplugged, and not back within {wait:g} s"
    if log.early:
        return "the sketch did not name its columns when asked; reset the board while recording"
    if log.description is None:
        return f"no exported sketch answered within {wait:g} s; check that one is flashed, and --baud"
    return f"no readable row came for {wait:g} s"


def _what_is_kept(log: Log) -> str:
    if log.counts["rows"]:
        return f"; {log.path} holds the {log.counts['rows']:,} rows received"
    if log.early:
        log.path.write_bytes(b"".join(b">%s\n" % digits for digits in log.early))
        return f"; {log.path} holds the {len(log.early):,} rows received, not decoded"
    log.path.unlink()
    return ""
