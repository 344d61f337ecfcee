"""Whole fits of simulators as people write them, to logs that SciPy's exact discretisation makes."""

from dataclasses import replace
from math import pi

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from mempi_torch import MempiError
from mempi_torch.sysid.fitting.fit import fit_log
from mempi_torch.sysid.fitting.ranges import Ranges
from mempi_torch.sysid.fitting.results import document_of, randomization_of
from tests.sysid.fitting.axis import Axis


class Encoder(Axis):
    """It counts 256 to a turn, and wraps without saying so."""

    def read(self, x, generator):
        return (x * 128 / pi).floor() % 256 * pi / 128


class Awkward(Axis):
    """The constructor works out the gain, and the readings need a float32 state."""

    def __init__(self, mass=1.0, **others):
        super().__init__(gain=10 / mass, **others)
        self.mass = mass

    def read(self, x, generator):
        return super().read(x @ torch.ones(1, 1), generator)


def written(
    path, rows=240, tip=0, delay=1, law=None, read=lambda x: x, noise=0.003, jitter=0, stop=np.inf, jolt=-1
):
    """With a gain of 14, a drag of 2 and a lag of 0.1 s. The delay, in steps, need not be whole."""
    rates = np.array([[0, 1, 0, 0], [tip, -2, 14, 0], [0, 0, -10, 10], [0, 0, 0, 0]])
    random, state, clock, sent, lines = np.random.default_rng(0), np.zeros(4), 0.0, [0] * 5, [[0, 0, 0]]
    for row in range(rows):
        x = read(state[0]) + noise * random.normal()
        wanted = law(x, lines[-1][1]) if law else random.uniform(-1, 1) if random.random() < 0.4 else sent[-1]
        sent.append(round(2 * np.clip(wanted, -1, 1)) / 2)
        lines.append([clock, x, sent[-1]])
        tick = 0.05 * (1 + jitter * random.uniform(-1, 1))
        for age, share in ((int(delay) + 2, delay % 1), (int(delay) + 1, 1 - delay % 1)):
            state = expm(rates * tick * share) @ [*state[:3], sent[-age]]
        clock, state[1] = clock + tick, state[1] + 2 * (row == jolt)
        if abs(state[0]) > stop:
            state[:2] = np.sign(state[0]) * stop, 0
    np.savetxt(path, lines[1:], "%.7f", ",", header="time,x,u", comments="")
    return path


def shaken(path, gains):
    """A rig whose sensor sits on a springy mount, which rings at 3.5 Hz. One gain for each row."""
    random, state, command, lines = np.random.default_rng(0), np.zeros(6), 0.0, []
    rates = np.zeros((6, 6))  # of x, its speed, the current, the mount's bend, its speed, and the command
    rates[[0, 1, 1, 2, 2, 3, 4, 4, 4], [1, 0, 1, 2, 5, 4, 3, 4, 2]] = 1, -4, -2, -10, 10, 1, -480, -2, -20
    for row, rates[1, 2] in enumerate(gains):
        command = random.uniform(-1, 1) if random.random() < 0.25 else command
        lines.append([0.05 * row, state[0] + state[3] + 0.001 * random.normal(), command])
        state = expm(rates * 0.05) @ [*state[:5], command]
    np.savetxt(path, lines, "%.7f", ",", header="time,x,u", comments="")
    return path


def fitted(log, kind, ranges, max_delay=2, **arguments):
    return fit_log(log, lambda changes: kind(**arguments | changes), arguments, Ranges(ranges), max_delay)


def holds(document, name, truth, within):
    found = document["parameters"][name]
    return truth * (1 - within) < found["low"] <= truth <= found["high"] < truth * (1 + within)


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


@pytest.fixture(scope="module")
def unstable(tmp_path_factory):
    """A fit that starts with each parameter at an end of its range, and every (tip, gain) that it tried."""
    tried, log = [], tmp_path_factory.mktemp("unstable") / "log.csv"

    class Watched(Axis):
        def set_parameters(self, values):
            if values.keys() >= {"tip", "gain"}:
                tried.append(torch.stack([values["tip"], values["gain"]], 1))
            super().set_parameters(values)

    written(log, tip=6, delay=0, law=lambda x, last: 3 - 4 * x - 22 * (x - last), noise=0.01)
    fit = fitted(log, Watched, {"tip": [0, 20], "gain": [3, 30]}, tip=0.0, gain=30.0)
    return document_of(fit), torch.cat(tried)


def test_no_value_outside_a_range_is_tried(unstable):
    low, high = unstable[1].aminmax(dim=0)
    assert (low[0], high[1]) == (0, 30) and low[1] >= 3 and high[0] <= 20


def test_an_unstable_plant_under_feedback_from_a_noisy_sensor(unstable):
    document = unstable[0]
    assert holds(document, "tip", 6, 0.2) and holds(document, "gain", 14, 0.2)
    assert (document["delay"], document["warnings"]) == (0, [])
    assert document["noise"]["x"] == pytest.approx(0.01, rel=0.15)


def test_a_wrapping_encoder_with_jitter_gaps_and_a_glitch(log):
    written(log, delay=2, read=lambda x: np.floor(x * 128 / pi) % 256 * pi / 128, noise=0, jitter=0.2)
    lines = log.read_text().splitlines()
    time, _, command = lines[40].split(",")
    lines[40] = f"{time},3.1,{command}"
    log.write_text("\n".join(lines[:100] + lines[107:200] + lines[201:]))
    document = document_of(fitted(log, Encoder, {"gain": [3, 30], "drag": [0.5, 8]}, max_delay=3))
    assert holds(document, "gain", 14, 0.04) and holds(document, "drag", 2, 0.06)
    assert (document["delay_range"], document["warnings"]) == ([2, 2], [])
    assert document["noise"]["x"] == pytest.approx(pi / 128 / 12**0.5, rel=0.15)


def test_gains_on_either_side_of_a_hidden_current_cannot_be_told_apart(log):
    fit = fitted(written(log), Axis, {"gain": [3, 30], "drag": [0.5, 8], "drive": [0.3, 3], "spare": [0, 2]})
    document, ranges = document_of(fit), randomization_of(fit)["parameters"]
    assert (document["indistinguishable"], document["undetermined"]) == ([["gain", "drive"]], ["spare"])
    assert holds(document, "drag", 2, 0.05) and holds(document, "gain", 14, 2)
    # Whatever training draws must still agree with the log.
    assert np.outer(ranges["gain"], ranges["drive"]) == pytest.approx(14, rel=0.05)
    ((fixed, reason),) = document["fixed_in_training"].items()
    assert ranges[fixed][0] == ranges[fixed][1]
    assert reason.startswith(f"it trades off against {'drive' if fixed == 'gain' else 'gain'},")
    # Each parameter on a bound is named, and only one that the log pins down is worth a wider range.
    cornered = replace(fit, candidate=torch.tensor([1, 1, 0, 0, 0.5, 0, 1]).double())
    *_, gain, drag, drive, spare = document_of(cornered)["warnings"]
    assert drag.startswith("drag is at the high end of its range, 8; widen it")
    assert gain.startswith("gain is at the high end") and gain.endswith("a wider range will not help")
    assert drive.startswith("drive is at the low end") and spare.endswith("the log shows none of it")


def test_a_constructor_s_parameter_the_simulator_s_own_noise_and_half_a_step_of_delay(log):
    fit = fitted(
        written(log, delay=1.5, noise=0.005, rows=160), Awkward, {"mass": [0.3, 3]}, mass=1.0, noise=0.003
    )
    document, randomize = document_of(fit), randomization_of(fit)
    assert document["parameters"]["mass"]["value"] == pytest.approx(10 / 14, rel=0.02)
    assert document["fractional_delay"] == pytest.approx(1.5, abs=0.1)
    assert randomize == {"parameters": {}, "noise": {"x": pytest.approx(0.004, rel=0.2)}, "delay": [1, 2]}
    assert [warning[:35] for warning in document["warnings"]] == ["mass is fitted but will not be rand"]


def test_a_model_without_the_plant_s_spring_draws_a_warning(log):
    document = document_of(fitted(written(log, tip=-30), Axis, {"gain": [3, 30]}))
    assert not document["predicts_well"]
    assert document["warnings"][0].startswith("the fit predicts held-out segments badly: x is off by")
    assert document["held_out"]["x"]["steps"] > 25  # long enough for the picture to show it
    assert not any("widen" in warning for warning in document["warnings"])


def test_vibration_that_the_simulator_lacks_does_not_lead_the_fit_astray(log):
    fit = fitted(shaken(log, [14] * 200), Axis, {"gain": [3, 30], "drag": [0.5, 8]}, tip=-4)
    document = document_of(fit)
    assert holds(document, "gain", 14, 0.3) and holds(document, "drag", 2, 0.4)
    assert document["parameters"]["gain"]["value"] == pytest.approx(14, rel=0.08)
    assert document["span"] > 1 and document["predicts_well"]
    assert document["held_out"]["x"]["error"] < 0.6 * document["held_out"]["x"]["error_before"]


def test_a_fit_that_predicts_held_out_rows_worse_gives_way_to_the_starting_values(log):
    """The middle of the log, which is held out, has the gain that was given. The rest has twice that."""
    document = document_of(
        fitted(shaken(log, [20] * 60 + [10] * 70 + [20] * 70), Axis, {"gain": [3, 30]}, tip=-4)
    )
    gain = document["parameters"]["gain"]
    assert document["kept_starting_values"] and gain["value"] == pytest.approx(10) and gain["high"] > 19
    assert any(warning.startswith("the starting values are kept") for warning in document["warnings"])


def test_rows_at_an_end_stop_are_left_out_and_a_jolt_does_no_harm(log):
    class Stopped(Axis):
        def step(self, state, commands, stage, generator):
            step = super().step(state, commands, stage, generator)
            return step._replace(terminated=step.state[:, 0].abs() > 1)

    written(log, tip=-5, stop=1.0, jolt=120)
    at_stop = (np.abs(np.loadtxt(log, delimiter=",", skiprows=1)[:, 1]) > 0.99).sum()
    document = document_of(fitted(log, Stopped, {"gain": [3, 30]}, max_delay=3, tip=-5))
    assert 5 < at_stop <= document["rows_beyond_ends"]
    assert holds(document, "gain", 14, 0.03)


def test_a_simulator_with_a_memory_of_its_own_is_refused(log):
    class Counting(Axis):
        def read(self, x, generator):
            self.noise += 0.01
            return x + self.noise

    with pytest.raises(MempiError, match=r"Counting\.step gives different results for one state"):
        fitted(written(log), Counting, {"gain": [3, 30]})
