"""Robots' logs: named columns, measured values, damaged lines, and what a log cannot support."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import Actuator, Controller, MempiError, Sensor, read_log, train
from mempi_torch.sysid.logs.findings import log_findings
from mempi_torch.sysid.logs.robot_log import read_robot_log

LOG = """\
time,tilt,rate,left,right,reward
ms,deg,deg/s,V,V,
0,-1.5,4,-5,0,1
20,0.5,-4,5,0,2
40,2.5,4,5,3,3
900,-0.5,-4,-5,3,4
920,1.5,4,5,3,5
"""
NAMES = {"sensors": ["tilt", "rate"], "actuators": ["left", "right"]}


@pytest.fixture
def read(write):
    return lambda content, **options: read_log(write(content, "log.csv"), **options)


def table(titles, *columns):
    return "\n".join([titles, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def test_named_columns_as_arrays_need_no_reward(write):
    text = "\n".join(line.rpartition(",")[0] for line in LOG.splitlines())
    log = read_robot_log(write(text, "log.csv"), ["left", "tilt"])
    assert (log.columns["tilt"].tolist(), log.lengths.tolist()) == ([-1.5, 0.5, 2.5, -0.5, 1.5], [3, 2])
    assert (log.columns["left"].tolist(), log.units) == ([-5, 5, 5, -5, 5], {"left": "V", "tilt": "deg"})
    assert (log.time.tolist(), log.period) == ([0, 0.02, 0.04, 0.9, 0.92], pytest.approx(0.02))
    with pytest.raises(MempiError, match="training needs a reward for each row"):
        read_log(write(text, "log.csv"), **NAMES)


def test_several_columns_make_one_index(read):
    sensors = {"tilt": {"edges": [0, 2]}, "speed": {"column": "rate"}}
    log = read(
        LOG, sensors=sensors, actuators=["left", "right"], state={"tilt": {"range": [-2, 2], "bins": 4}}
    )
    assert log.sensors == (Sensor("tilt", [0, 2], "deg"), Sensor("speed", [0], "deg/s"))
    assert log.actuators == (Actuator("left", [-5, 5], "V"), Actuator("right", [0, 3], "V"))
    assert (log.observations.tolist(), log.actions.tolist()) == ([1, 2, 5, 0, 3], [0, 2, 3, 1, 3])
    assert (log.states.tolist(), log.describe_action(2)) == ([0, 2, 3, 1, 3], "left 5, right 0")


def test_a_change_never_reaches_across_a_gap(read):
    tilt = Sensor("tilt")
    log = read(LOG, sensors=[tilt, Sensor.change("turn", tilt, [-1, 1])], actuators="left")
    assert log.observations.tolist() == [1, 2, 2, 1, 2]


def test_the_columns_to_name_are_listed(read):
    with pytest.raises(MempiError, match=r"among 'time', 'tilt', 'rate', .* 'env\.sensors=\["):
        read(LOG)


@pytest.mark.parametrize("line", ["20,nan,-4,5,0,2", "20,,-4,5,0,2", "20,0.5,-", "20,0.5.1,-4,5,0,2"])
def test_a_damaged_row_is_left_out_and_bridged_by_no_move(line, read):
    with pytest.warns(UserWarning, match=":4: .* the row is left out"):
        log = read(LOG.replace("20,0.5,-4,5,0,2", line), **NAMES)
    assert (log.lengths.tolist(), log.rewards.tolist()) == ([1, 1, 2], [1, 3, 4, 5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOG.replace(",4,", ",,"), r":3: sensors.rate '' is empty.*3 of 5 rows"),
        (LOG.replace(",4,", ",4 rpm,").replace(",-4,", ",-4 rpm,"), "'4 rpm' is not a number"),
        (LOG + "time,rate,tilt,left,right,reward\n", ":8: the header comes again, in another order"),
    ],
)
def test_what_is_more_than_an_odd_row_is_refused(text, message, read):
    with pytest.raises(MempiError, match=message):
        read(text, **NAMES)


def test_a_first_row_of_bracketed_negatives_is_no_row_of_units(read):
    log = read("x,u,reward\n(1.5),(2),(3)\n1,2,3\n", sensors="x", actuators="u")
    assert log.rewards.tolist() == [-3, 3]


def test_joined_files_repeat_their_header_and_units(read):
    assert read(LOG + LOG, **NAMES).lengths.tolist() == [3, 2, 3, 2]


@pytest.mark.filterwarnings("ignore:thin coverage")
@pytest.mark.parametrize(("rows", "scale"), [(90, 1), (90, 0.013), (3000, 1)])
def test_a_reading_between_two_logged_ones_works(rows, scale, read):
    """A tank's level, 0 to 2, read as counts near 200, 500 and 800. The right valve is the level itself."""
    random = np.random.default_rng(0)
    level, valve = random.integers(3, size=(2, rows))
    counts = (200 + 300 * level + 2 * random.integers(-20, 20, rows)) * scale
    titles = "episode,step,state,observation,action,reward,terminated"
    text = table(titles, range(rows), [0] * rows, level, counts, valve, 1 * (level == valve), [1] * rows)
    result = train(read(text), device="cpu")
    controller = Controller(result.policy)
    for reading, right in ((0, 0), (201, 0), (301, 0), (477, 1), (503, 1), (799, 2), (1023, 2)):
        assert (controller.step([reading * scale]), controller.status) == ((right,), "ok")
    assert result.summary["return"] == pytest.approx(1)
    assert read(text, binning=False).sensor.count == len(set(counts))


@settings(max_examples=25)
@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=60), st.integers(1, 8))
def test_rows_fall_in_the_bins_that_the_controller_uses(tmp_path_factory, readings, bins):
    path, zeros = tmp_path_factory.getbasetemp() / "bins.csv", [0] * len(readings)
    path.write_text(table("x,u,reward", readings, zeros, zeros))
    log = read_log(path, sensors={"x": {"bins": bins}}, actuators="u", decimal="point")
    assert log.sensor.bins <= bins
    assert log.observations.tolist() == [
        sum(edge <= float(np.float32(reading)) for edge in log.sensor.edges) for reading in readings
    ]


def drifting(law, rows=3000):
    """A point that its command moves, restarted every 20 rows. The reward is minus its distance from 0."""
    random, lines = np.random.default_rng(0), ["time,x,u,reward"]
    for row in range(rows):
        if row % 20 == 0:
            x = random.uniform(-1, 1)
        u = law(x, random)
        lines.append(f"{row / 10 + row // 20:.1f},{x:.4f},{u:.4f},{-abs(x):.4f}")
        x += 0.1 * u
    return "\n".join(lines)


def test_a_table_from_random_commands_steers_home(read):
    log = read(drifting(lambda _, random: random.uniform(-1, 1)), sensors="x", actuators="u")
    assert log.actuator.values == pytest.approx([-0.8, -0.4, 0, 0.4, 0.8], abs=0.05)
    with pytest.warns(UserWarning, match="no true state"):
        result = train(log, stationary=True, device="cpu")
    assert [lack.split(",")[0] for lack in result.summary["not_covered"]["lacks"]] == [
        "the log has no true state"
    ]
    controller = Controller(result.policy)
    for x in (-0.9, -0.5, 0.5, 0.9):
        for _ in range(20):
            x += 0.1 * controller.step([x])[0]
        assert abs(x) < 0.15


@pytest.mark.parametrize(
    ("law", "rows", "lack"),
    [
        (lambda x, _: -x, 1000, "little exploration: the commands follow"),
        (lambda x, _: -np.sign(x), 1000, "little exploration: 100% of the rows"),
        (lambda *_: 1, 1000, "no exploration"),
        (lambda _, random: random.integers(-1, 2), 60, "thin coverage"),
        (lambda _, random: random.integers(-1, 2), 3000, None),
    ],
)
def test_what_a_log_lacks_is_named(law, rows, lack, read):
    log = read(drifting(law, rows), sensors="x", state="x", actuators="u")
    doubts = [finding.message for finding in log_findings(log) if finding.verdict == "warning"]
    assert any(doubt.startswith(lack) for doubt in doubts) if lack else doubts == []


@pytest.mark.filterwarnings("ignore:the log has no true state", "ignore:little exploration")
def test_one_long_run_gets_a_short_horizon_and_many_starts(read):
    """The first 200 rows earn 1 in one place, and the next 600 earn 0 in another."""
    place = [0] * 200 + [1] * 600
    log = read(
        table("time,x,u,reward", range(800), place, [0, 1] * 400, [1 - x for x in place]),
        sensors="x",
        actuators="u",
    )
    with pytest.warns(UserWarning, match="set stationary=true"):
        result = train(log, device="cpu", discount=0.0, options={"effort": 0.0})
    assert (len(result.policy.table), result.summary["return"]) == (200, pytest.approx(0.25))


def test_a_sensors_entry_can_declare_limits(read):
    sensors = {"tilt": {"edges": [0], "limits": [-5, 5]}, "rate": {"limits": [-9, 8]}}
    log = read(LOG, sensors=sensors, actuators="left")
    assert [sensor.limits for sensor in log.sensors] == [(-5, 5), (-9, 8)]
