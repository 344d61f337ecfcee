import runpy
import shutil
import subprocess
from itertools import product
from math import exp, pi
from pathlib import Path

import pytest
import torch

from benchmarks.trust.transfer import lap_times
from mempi_torch import Controller, MempiError, Randomized, export_policy, train
from simulators import line_follower as columns
from simulators.line_follower import LineFollower
from simulators.tracks import Tracks

SKETCH = Path(__file__).parents[2] / "examples/line_follower/line_follower.ino"
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")  # where Debian's arduino-core-avr installs


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def driven(robot, duties, steps, episodes=8):
    generator = seeded()
    moments = [robot.reset(episodes, generator)]
    for stage in range(steps):
        moments.append(robot.step(moments[-1].state, torch.tensor([duties] * episodes), stage, generator))
    return moments


def outline(state, points=4001):
    """The track of each episode as complex numbers, [points, B]."""
    return torch.complex(*Tracks(state.T[columns.TRACK :]).points(torch.linspace(0, 2 * pi, points)[:, None]))


def position(state):
    return torch.complex(state[:, columns.X], state[:, columns.Y])


@pytest.fixture(scope="module")
def policy():
    settings = {"episodes": 1000, "iterations": 2, "scoring_episodes": 100, "evaluation_episodes": 2}
    return train(LineFollower(), epsilon=0.2, horizon=100, stationary=True, device="cpu", **settings).policy


def test_equal_motors_drive_straight_with_a_lag():
    first, *_, last = driven(LineFollower(mismatch=0), [1.0, 1.0], 5)
    distance = sum(0.4 * 0.04 * (1 - exp(-0.04 * k / 0.05)) for k in range(1, 6))
    expected = distance * torch.exp(1j * first.state[:, columns.HEADING])
    torch.testing.assert_close(position(last.state) - position(first.state), expected)


def test_the_right_wheel_turns_the_robot_left():
    first, last = driven(LineFollower(mismatch=0, motor_lag=1e-6), [0.0, 1.0], 1)
    torch.testing.assert_close(
        (last.state - first.state)[:, columns.HEADING], torch.full((8,), 0.4 * 0.04 / 0.1)
    )


def test_mismatched_motors_veer_by_a_different_amount_in_each_episode():
    first, second, third = driven(LineFollower(mismatch=0.2, motor_lag=1e-6), [1.0, 1.0], 2, episodes=500)
    turns = (second.state - first.state)[:, columns.HEADING] / (2 * 0.2 * 0.4 * 0.04 / 0.1)
    assert -1.001 < turns.min() < -0.95 and 0.95 < turns.max() < 1.001
    torch.testing.assert_close(
        *((b.state - a.state)[:, columns.HEADING] for a, b in [(first, second), (second, third)])
    )


def test_sensors_agree_with_the_distance_to_the_drawn_line():
    step = driven(LineFollower(), [1.0, 0.5], 3, episodes=200)[-1]
    forward = torch.exp(1j * step.state[:, columns.HEADING])
    for sensor, aside in enumerate([0.03, 0.015, 0, -0.015, -0.03]):
        spot = position(step.state) + forward * (0.06 + 1j * aside)
        margin = 0.019 / 2 - (outline(step.state) - spot).abs().amin(0)
        clear = margin.abs() > 0.0005
        assert torch.equal(step.readings[clear, sensor] == 1, margin[clear] > 0)
    assert 0.1 < step.readings.mean() < 0.5


def test_heading_curvature_and_stretch_are_those_of_the_outline():
    tracks = Tracks(Tracks.random(5, 0.45, 0.5, seeded()).numbers.double())
    angles = torch.linspace(-3, 3, 6001, dtype=torch.float64)[:, None]
    line, bearing = torch.complex(*tracks.points(angles)), tracks.bearing(*tracks.points(angles))
    velocity, acceleration = (line[2:] - line[:-2]) / 2e-3, line.diff(2, dim=0) / 1e-6
    curvature = (velocity.conj() * acceleration).imag / velocity.abs() ** 3
    torch.testing.assert_close(
        (bearing.stretch * torch.exp(1j * bearing.heading))[1:-1], velocity, atol=1e-4, rtol=0
    )
    torch.testing.assert_close(bearing.curvature[1:-1], curvature, atol=1e-2, rtol=0)


def test_each_episode_and_seed_has_its_own_track_and_both_directions_occur():
    first, again, other = (LineFollower().reset(100, seeded(seed)).state for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert len(torch.cat([first, other])[:, columns.TRACK :].unique(dim=0)) == 200
    assert 30 < (first[:, columns.WAY] == 1).sum() < 70


def test_driving_blind_loses_the_line_at_a_cost():
    moments = driven(LineFollower(), [1.0, 1.0], 60, episodes=50)[1:]
    lost, rewards = torch.stack([m.terminated for m in moments]), torch.stack([m.reward for m in moments])
    assert lost.any(0).all()
    at_first_loss = rewards.gather(0, lost.int().argmax(0, keepdim=True))
    torch.testing.assert_close(at_first_loss, torch.full((1, 50), -2.0), atol=0.05, rtol=0)


@pytest.mark.parametrize("duties", [(1.0, 1.0), (0.0, 0.0), (0.0, 1.0)])
def test_no_constant_command_finishes_a_lap(duties):
    class Constant:
        def step(self, readings):
            return duties

    assert lap_times(Constant, LineFollower(), 10, seed=1).isinf().all()


def test_the_exported_controller_finishes_laps_on_new_tracks(policy, tmp_path):
    export_policy(policy, "python", tmp_path)
    times = lap_times(runpy.run_path(str(tmp_path / "policy.py"))["Controller"], LineFollower(), 200, seed=77)
    assert policy.table.shape == (1, 32)
    assert times.isfinite().float().mean() >= 0.95


def test_a_counted_lap_passes_every_point_of_the_track_and_earns_its_length(policy):
    robot, controller, generator = LineFollower(), Controller(policy), seeded(5)
    step, path, earned = robot.reset(1, generator), [], 0.0
    while step.state[0, columns.LAPS] < 1 and len(path) < robot.horizon:
        step = robot.step(
            step.state, torch.tensor([controller.step(step.readings[0].tolist())]), 0, generator
        )
        path.append(position(step.state) + 0.06 * torch.exp(1j * step.state[:, columns.HEADING]))
        earned += float(step.reward)
    line = outline(step.state)
    assert (line - torch.cat(path)).abs().amin(1).max() < 0.04
    assert earned == pytest.approx(float(line.diff(dim=0).abs().sum()), rel=0.02)


def test_every_parameter_can_be_drawn_for_each_episode():
    nominal = {name: value for name, value in vars(LineFollower()).items() if isinstance(value, float)}
    assert len(nominal) == 11
    robot = Randomized(LineFollower(), {name: [0.9 * value, 1.1 * value] for name, value in nominal.items()})
    state = driven(robot, [1.0, 0.5], 3)[-1].state
    assert state.isfinite().all() and len(state[:, columns.TRACK].unique()) == 8


def test_the_drawing_lights_the_sensors_that_read_1():
    moments = driven(LineFollower(), [1.0, 0.5], 10, episodes=1)
    frames = LineFollower().draw(torch.cat([moment.state for moment in moments]))
    lit = [[float(lamp.colour == "#edae49") for lamp in frame[-5:]] for frame in frames]
    assert lit == [moment.readings[0].tolist() for moment in moments]
    assert frames[0][0].points[0] == pytest.approx(frames[0][0].points[-1], abs=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"top_speed": 0}, "env.top_speed must be a number above 0, not 0"),
        ({"reach": "far"}, "env.reach must be a number above 0, not 'far'"),
        ({"waviness": 0.9}, "env.waviness must be a number from 0 to 0.5"),
        ({"mismatch": -0.1}, "env.mismatch must be a number from 0 to 1"),
        ({"radius": 0.1}, "must be above 3 times env.max_offset"),
    ],
)
def test_refuses_an_impossible_robot(settings, message):
    with pytest.raises(MempiError, match=message):
        LineFollower(**settings)


def succeeding(command, folder, **options):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.skipif(
    not (shutil.which("avr-g++") and ARDUINO.exists()), reason="needs gcc-avr and arduino-core-avr"
)
def test_the_sketch_builds_for_an_uno(policy, tmp_path):
    export_policy(policy, "c", tmp_path)
    core = ARDUINO / "cores/arduino"
    uno = ["-mmcu=atmega328p", "-DF_CPU=16000000L", "-Os", "-ffunction-sections", "-fdata-sections"]
    uno += ["-I", core, "-I", ARDUINO / "variants/standard"]
    wiring = [core / name for name in ("wiring.c", "wiring_digital.c", "wiring_analog.c", "hooks.c")]
    succeeding(["avr-gcc", *uno, "-std=gnu11", "-c", *wiring], tmp_path)
    compiler = ["avr-g++", *uno, "-std=gnu++11", "-fno-exceptions"]
    succeeding([*compiler, "-Wall", "-Wextra", "-Werror", "-I.", "-c", "-x", "c++", SKETCH], tmp_path)
    objects = sorted(tmp_path.glob("*.o"))
    succeeding([*compiler, "-Wl,--gc-sections", core / "main.cpp", *objects, "-o", "sketch.elf"], tmp_path)
    code, data, zeroed = map(
        int, succeeding(["avr-size", "sketch.elf"], tmp_path).splitlines()[1].split()[:3]
    )
    assert 1000 < code + data < 4096 and data + zeroed < 128


# Each line of input sets the button and the five sensors for 40 ms. The clock wraps round on the way.
FAKE_BOARD = """
#include <stdint.h>
#include <stdio.h>
enum { LOW, HIGH, INPUT, OUTPUT, INPUT_PULLUP, LED_BUILTIN = 13, A0, A1, A2, A3, A4 };
int pins[20];
uint32_t now = 0xFFFF0000u;
uint32_t micros() { return now; }
void pinMode(int, int) {}
int digitalRead(int pin) { return pins[pin]; }
void digitalWrite(int pin, int level) { pins[pin] = level; }
void analogWrite(int pin, int level) { pins[pin] = level; }
void setup(), loop();
int main() {
    setup();
    while (scanf("%d %d %d %d %d %d", pins + 2, pins + A0, pins + A1, pins + A2, pins + A3, pins + A4) == 6) {
        for (int tick = 0; tick < 40; tick++) { now += 1000; loop(); }
        printf("%d %d %d\\n", pins[5], pins[6], pins[LED_BUILTIN]);
    }
}
"""


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_the_sketch_waits_for_its_button_follows_the_table_and_stops_without_a_line(policy, tmp_path):
    export_policy(policy, "c", tmp_path)
    (tmp_path / "Arduino.h").write_text(FAKE_BOARD)
    succeeding(["g++", "-I.", "-x", "c++", SKETCH, "-o", "sketch"], tmp_path)
    centred, blind = (0, 0, 1, 0, 0), (0,) * 5
    run = [centred, *product((0, 1), repeat=5), *[blind] * 25]
    levels = [(1, *centred), (0, *run[0]), *((1, *seen) for seen in [*run[1:], blind, centred])]
    printed = succeeding(["./sketch"], tmp_path, input="\n".join(" ".join(map(str, row)) for row in levels))
    controller, stopped = Controller(policy), [0, 0, 0]
    expected = [[*(int(255 * duty + 0.5) for duty in controller.step(seen)), 1] for seen in run]
    assert [list(map(int, line.split())) for line in printed.splitlines()] == [
        stopped,
        *expected,
        stopped,
        stopped,
    ]
