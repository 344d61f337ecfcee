"""From files to rows at the simulator's step."""

from math import pi

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import MempiError, Randomized
from mempi_torch.sysid.fitting.grey_box import WHOLE, GreyBox
from mempi_torch.sysid.fitting.logs import Logs, read_logs
from mempi_torch.sysid.fitting.plant import Plant
from mempi_torch.sysid.fitting.ranges import Ranges
from mempi_torch.sysid.fitting.recording import Segments, windows
from mempi_torch.sysid.fitting.resampling import Stretch, resampled
from simulators.furuta import Furuta

CPU = torch.device("cpu")


@pytest.fixture
def ramp(tmp_path):
    """Two seconds in which the arm turns at 1 rad/s. `tick` is the period on the log's clock."""

    def write(period, tick=None, titles="t,arm,voltage", name="log.csv", rows=slice(None)):
        count = np.arange(round(2 / period) + 1)
        table = np.column_stack([count * (tick or period), count * period, 0 * count + 1])
        np.savetxt(tmp_path / name, table[rows], delimiter=",", header=titles, comments="")
        return tmp_path / name

    return write


def read(*paths, **options):
    return read_logs(Logs(paths, **options), Furuta(), 0.02)[0]


@pytest.mark.parametrize(
    ("tick", "titles", "options", "account"),
    [
        (0.002, "t", {}, "0.002 s apart by the column 't', taken to be in s; a step is 0.02 s, so they are"),
        (2, "t", {}, "0.002 s apart by the column 't', taken to be in ms"),
        (2000, "micros", {}, "0.002 s apart by the column 'micros'"),
        (2, "time", {"period": 0.002}, "0.002 s apart by --period"),
        (7, "other", {"period": 0.002}, "0.002 s apart by --period"),
        (0.002, "uhr", {"columns": {"time": ["uhr"]}}, "by the column 'uhr'"),
    ],
)
def test_fast_rows_are_brought_to_the_step_by_any_clock(ramp, tick, titles, options, account):
    recording = read(ramp(0.002, tick, f"{titles},arm,voltage"), **options)
    assert recording.readings[:, 0].tolist() == pytest.approx(np.arange(101) * 0.02)
    assert [sensor.name for sensor in recording.sensors] == ["arm"]
    assert account in recording.accounts[0]


def test_without_a_clock_or_with_a_mere_count_a_row_is_a_step_and_it_says_so(ramp):
    (account,) = read(ramp(0.01, titles="n,arm,voltage")).accounts
    assert account.endswith("201 rows; there is no clock, so each row is taken for one step of 0.02 s")
    with pytest.warns(UserWarning, match="'t' counts in ones .* give --period"):
        assert len(read(ramp(0.01, 1)).readings) == 201


def test_logs_of_different_rates_and_titles_stay_apart_and_a_short_gap_is_bridged(ramp):
    lossy = ramp(0.003, titles="t,theta,voltage", rows=np.r_[:100, 102:300, 330:668])
    recording = read(lossy, ramp(0.02, name="other.csv"), columns={"arm": ["theta"]})
    assert recording.lengths.tolist() == [45, 51, 101]
    assert recording.readings[:45, 0].tolist() == pytest.approx(np.arange(45) * 0.02)


def test_rows_in_which_the_sketch_had_stopped_are_left_out(tmp_path):
    rows = [f"{k / 50},{k},1,{'envelope: arm' * (100 <= k < 130)}" for k in range(200)]
    (tmp_path / "log.csv").write_text("\n".join(["time,arm,voltage,stopped_by", *rows]))
    recording = read(tmp_path / "log.csv")
    assert (recording.lengths.tolist(), recording.readings[100].item()) == ([100, 70], 130)


def test_bad_input_names_the_flag_that_mends_it(ramp, tmp_path):
    path = ramp(0.02)
    for options, message in [
        ({"columns": {"arn": ["arm"]}}, "--column arn: .* did you mean arm?"),
        ({"checks": [path]}, "is given twice"),
        (
            {"checks": [ramp(0.02, titles="t,pole,voltage", name="b.csv")]},
            "b.csv:1: there is no column 'arm'",
        ),
        ({"checks": [tmp_path / "none.csv"]}, "no such file; check the path"),
        ({"period": 0.0}, "--period must be above 0"),
        ({"decimal": "dot"}, "--decimal must be point or comma"),
    ]:
        with pytest.raises(MempiError, match=message):
            read(path, **options)


@given(st.integers(2, 12), st.integers(13, 40), st.integers(0, 99))
@settings(max_examples=25)
def test_resampling_keeps_each_step_s_impulse_and_follows_an_angle_round(period, step, seed):
    time, commands = np.arange(60.0) * period, np.random.default_rng(seed).normal(size=(60, 1))
    angle = (0.1 * time[:, None] + pi) % (2 * pi) - pi
    stretch = Stretch(time, angle, commands, False, np.ones(60))
    (mixed,), (picked,) = (resampled([stretch], step, np.array([2 * pi]), mix) for mix in (True, False))
    steps = len(mixed.time) - 1
    fine = commands.repeat(period)[: steps * step].reshape(steps, step)
    assert mixed.commands[:-1, 0] == pytest.approx(fine.mean(1))
    assert picked.commands[:-1, 0].tolist() == fine[:, step // 2].tolist()
    assert np.exp(1j * mixed.readings[:, 0]) == pytest.approx(np.exp(0.1j * mixed.time))


def test_slow_rows_take_several_steps_each_and_the_delay_counts_in_steps(tmp_path):
    robot, generator = Randomized(Furuta(noise=0), delay=2), torch.Generator().manual_seed(0)
    step, rows, states = robot.reset(1, generator), [], []
    for row in range(70):
        voltage = 0.3 * torch.randn(1, 1, generator=generator)
        rows.append([0.06 * row, step.readings[0, 0], voltage.item()])
        states.append(robot.wrapped_state(step.state).double())
        for _ in range(3):
            step = robot.step(step.state, voltage, 0, generator)
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="time,arm,voltage", comments="")
    recording = read(tmp_path / "log.csv")
    model = GreyBox(Plant(Furuta(), Furuta, {}, Ranges({}), recording, CPU, 0), recording)
    candidates = model.nominal.repeat(2, 1)
    candidates[:, WHOLE] = torch.tensor([2, 3])
    run = Segments(torch.tensor([5]), torch.tensor([20]))
    right, late = model.free_run(candidates, run, states[5].expand(2, 1, -1)).abs().amax((1, 2, 3))
    assert recording.substeps == 3 and right < 1e-4 < 1e-2 < late


@pytest.mark.parametrize("steps", [5, 33, 97, 400])
def test_windows_cover_the_rows_and_cross_no_gap(ramp, steps):
    recording = read(ramp(0.02), ramp(0.02, name="other.csv"))
    some = windows(recording, 3, steps)
    assert set((some.rows + 1).flatten().tolist()) == {*range(4, 101), *range(105, 202)}
    assert recording.joined[some.rows + 1].all()
