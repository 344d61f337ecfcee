"""Where a log's episodes begin, and whether they ended or were cut off."""

import random
from datetime import datetime, timedelta

import pytest

from mempi_torch import MempiError, read_log, train

pytestmark = pytest.mark.filterwarnings("ignore:thin coverage")

# Idling costs 2 for ever and leaving costs 3 once, so over three steps the best is to leave at once.
# Were the one-step episodes taken as ended, idling would look cheaper.
ACTIONS = [["idle"]] * 6 + [["leave"], ["idle", "leave"], ["idle", "idle", "leave"]]


def parking(titles, flags):
    """flags: a last row's cells, from whether its episode ended."""
    lines = [f"episode,step,state,observation,action,reward,{titles}"]
    for episode, actions in enumerate(ACTIONS):
        for step, action in enumerate(actions):
            cells = flags(action == "leave") if step == len(actions) - 1 else ["0"] * len(flags(True))
            lines.append(
                f"{episode},{step},lot,lot,{action},{-2 - (action == 'leave')},{','.join(map(str, cells))}"
            )
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("titles", "flags"),
    [
        *((title, lambda ended: [ended]) for title in ("done", "Terminal", "terminals", "is_terminal")),
        *(
            (title, lambda ended: [int(not ended)])
            for title in ("truncated", "timeout", "TimeLimit.truncated")
        ),
        ("done,timeout", lambda ended: [1, not ended]),
        ("terminated,truncated", lambda ended: [ended, 1]),
    ],
)
def test_cut_episodes_are_kept_apart_from_ended_ones(titles, flags, write):
    log = read_log(write(parking(titles, flags), "log.csv"))
    assert log.terminated.tolist() == [False] * 6 + [True] * 3


def test_training_does_not_take_a_cut_episode_for_an_ended_one(write):
    log = read_log(write(parking("done", lambda ended: [ended]), "log.csv"))
    result = train(log, device="cpu")
    assert result.summary["return"] == pytest.approx(-3)
    assert log.actuator.labels[result.policy.table[0, 0]] == "leave"


def test_a_usual_title_on_something_else_is_ignored_aloud(write):
    with pytest.warns(UserWarning, match="'B2' is neither true nor false.*'terminal' is ignored"):
        log = read_log(write(parking("terminal", lambda _: ["B2"]), "log.csv"))
    assert log.terminated.tolist() == [True] * 8 + [False]


@pytest.mark.parametrize(("last", "ended"), [("idle", False), ("leave", True)])
def test_done_at_a_time_limit_is_no_end(last, ended, write):
    rows = "".join(f"{k},0,s,o,idle,0,0\n{k},1,s,o,{last},0,1\n" for k in range(3))
    path = write(f"episode,step,state,observation,action,reward,done\n{rows}", "log.csv")
    assert read_log(path).terminated.tolist() == [ended] * 3
    assert read_log(path, {"terminated": "done"}).terminated.tolist() == [True] * 3


def timed(write, title, times, **options):
    """A robot's log whose rewards number its rows."""
    rows = "".join(f"{time};0;{k % 2};{k}\n" for k, time in enumerate(times))
    return read_log(write(f"{title};x;u;reward\n{rows}", "log.csv"), sensors="x", actuators="u", **options)


SECONDS = [0, 0.5, 1, 1.5, 2.5, 3, 3.5, 60, 60.5]  # one lost row, then a pause
MOMENTS = [datetime(2024, 3, 4, 23, 59, 59) + timedelta(seconds=time) for time in SECONDS]


@pytest.mark.parametrize(
    ("title", "times"),
    [
        ("time", SECONDS),
        ("time_ms", [int(1000 * time) for time in SECONDS]),
        ("Time (µs)", [int(1e6 * time) for time in SECONDS]),
        ("time", [str(float(time)).replace(".", ",") for time in SECONDS]),
        ("timestamp", [1_700_000_000_000 + int(1000 * time) for time in SECONDS]),
        ("timestamp", [45_355.25 + time / 86400 for time in SECONDS]),
        ("timestamp", [f"{moment.isoformat()}Z" for moment in MOMENTS]),
        *(
            ("time", [moment.strftime(form) for moment in MOMENTS])
            for form in (
                "%H:%M:%S.%f",
                "%d.%m.%Y %H:%M:%S,%f",
                "%m/%d/%y %I:%M:%S.%f %p",
                "%d %b %Y %H:%M:%S.%f",
            )
        ),
    ],
)
def test_a_gap_in_time_cuts_an_episode(title, times, write):
    log = timed(write, title, times)
    assert (log.lengths.tolist(), log.terminated.tolist(), log.time_step) == ([4, 3, 2], [False] * 3, 0.5)


def test_the_longest_pause_can_be_set(write):
    assert timed(write, "time", SECONDS, max_gap=1).lengths.tolist() == [7, 2]


def test_a_clock_that_starts_again_is_not_sorted(write):
    log = timed(write, "millis", [100, 120, 140, 160, 110, 130, 150])
    assert (log.lengths.tolist(), log.rewards.tolist()) == ([4, 3], list(range(7)))


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_a_spreadsheet_sorted_go_back_in_time_order(seed, write):
    times = list(range(30))[::-1]
    if seed:
        random.Random(seed).shuffle(times)
    log = timed(write, "time", times)
    assert (log.lengths.tolist(), [times[int(k)] for k in log.rewards]) == ([30], list(range(30)))


def test_uneven_times_draw_a_warning(write):
    with pytest.warns(UserWarning, match="uneven times"):
        assert timed(write, "t", [0, 1, 2, 4, 5, 8, 9, 10, 12, 99]).lengths.tolist() == [9, 1]


@pytest.mark.parametrize(
    ("title", "cells", "lengths", "ended"),
    [
        ("done", [0, 1, 0, 0, 1, 0], [2, 3, 1], [True, True, False]),
        ("step", [0, 1, 2, 0, 1, 3], [3, 2, 1], [False, False, False]),
        ("trial", ["a", "a", "b", "b", "a", "a"], [2, 2, 2], [False] * 3),
        ("episode", [1, 2, 1, 2, 1, 2], [3, 3], [False] * 2),
    ],
)
def test_episodes_without_a_clock(title, cells, lengths, ended, write):
    log = timed(write, title, cells)
    assert (log.lengths.tolist(), log.terminated.tolist()) == (lengths, ended)


def test_a_time_that_cannot_be_read_is_refused(write):
    with pytest.raises(MempiError, match=":2: time 'noon' is not a time"):
        timed(write, "time", ["noon", "later"])
