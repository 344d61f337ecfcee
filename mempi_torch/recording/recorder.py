"""`mempi record`: from a port to a log, until there is enough, or the user or the board stops."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from math import inf
from pathlib import Path

from mempi_torch.recording.link import Link
from mempi_torch.recording.log import Log
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.interrupts import Interrupted, Interrupts

_BETWEEN_REQUESTS = 0.5  # seconds; a sketch stops exploring after 2 without one


def record(
    port: str,
    out: Path,
    baud: int,
    seconds: float,
    explore: float | None,
    wait: float,
    progress: Callable[[Log], None],
) -> Log:
    """explore: the share of steps with random commands. wait: the longest time without a row."""
    require(baud > 0, f"--baud must be above 0, not {baud}")
    require(seconds > 0, f"--seconds must be above 0, not {seconds:g}")
    require(0 < wait <= inf, f"--wait must be above 0, not {wait:g}")
    require(explore is None or 0.01 <= explore <= 1, f"--explore must be from 0.01 to 1, not {explore}")
    require(not out.exists(), f"{out} exists already, and a recording is never overwritten; choose another")
    with closing(Link(port, baud)) as link, Interrupts() as interrupts:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            log, problem = Log(out, stream), "interrupted before the first row"
            try:
                with suppress(Interrupted):
                    _listen(link, log, interrupts, seconds, explore, wait, progress)
                log.end_line()
                if log.counts["rows"]:
                    return log
            except MempiError as error:
                problem = str(error)
            finally:
                if explore is not None:
                    link.send("stop")
    raise MempiError(f"{port}: {problem}{_what_is_kept(log)}")


def _listen(
    link: Link,
    log: Log,
    interrupts: Interrupts,
    seconds: float,
    explore: float | None,
    wait: float,
    progress: Callable[[Log], None],
) -> None:
    heard = asked = time.monotonic()
    link.send("describe")
    while log.seconds < seconds * (1 - 1e-9):
        with interrupts.allowed():  # only here, so that no row is dropped between the port and the file
            pass
        rows = log.counts["rows"]
        log.take(link.read())
        if not link.is_plugged:
            log.end_line()
        now = time.monotonic()
        heard = now if log.counts["rows"] > rows else heard
        silence = now - heard - 2 * log.period
        if silence > wait:
            raise MempiError(_why_silent(link, log, wait))
        if now - asked > _BETWEEN_REQUESTS or (not rows and log.counts["rows"]):
            asked = now
            if silence > _BETWEEN_REQUESTS:
                link.send("describe")
            elif explore is not None and log.counts["rows"]:  # the robot explores only while it is recorded
                link.send(f"explore {round(100 * explore)}")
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
