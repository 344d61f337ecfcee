import re
from dataclasses import replace
from pathlib import Path

import pytest

from mempi_torch import Actuator, evaluate, export_policy, load_policy, save_policy
from simulators.pendulum import Pendulum
from tests.deploy.export.cases import POLICIES, RANGE, random_policy

INTEGER = ("--format", "c", "--integer")


@pytest.fixture
def run(mempi):
    quick = ("episodes=300", "iterations=1", "scoring_episodes=4", "evaluation_episodes=40", "horizon=60")
    assert mempi("train", "env.g=3", "env.state_resolution=16", *quick, "hydra.run.dir=run").returncode == 0
    return Path("run")


def returns(result):
    assert result.returncode == 0, result.stderr
    return [float(number) for number in re.findall(r"(?m)^(?:original|integer) +return (\S+)", result.stdout)]


def test_scores_both_controllers_in_the_runs_own_simulator_and_notices_a_loss(mempi, run):
    result = mempi("export", run, *INTEGER, "episodes=150")
    original, integer = returns(result)
    assert "150 episodes" in result.stdout and "counts per rad/s: 10000" in result.stdout
    assert integer == pytest.approx(original, rel=0.01)
    light, usual = (evaluate(load_policy(run), Pendulum(g), horizon=60).mean for g in (3, 10))
    assert abs(original - light) < abs(usual - light) / 3
    assert returns(mempi("export", run, *INTEGER, "env=pendulum", "episodes=40"))[0] < (light + usual) / 2

    with pytest.warns(UserWarning, match="ROUNDING LOSES MORE THAN 1%"):
        original, integer = returns(mempi("export", run, *INTEGER, "--scale", "angular_velocity=0.01"))
    assert integer < 1.1 * original < 0


@pytest.mark.parametrize(("training", "remedy"), [({}, "env=NAME"), ({"env": "mine"}, "--config-dir")])
def test_without_a_simulator_it_exports_and_says_that_it_did_not_score(mempi, training, remedy):
    save_policy(replace(POLICIES["hold"], training=training), "policy.json")
    with pytest.warns(UserWarning, match=f"NOT scored: .* {remedy}"):
        assert returns(mempi("export", "policy.json", *INTEGER)) == []
    assert "int32_t *readings" in Path("policy.h").read_text()


def test_a_second_sketch_keeps_the_users_file(mempi):
    save_policy(replace(POLICIES["hold"], training={"time_step": 0.02}), "policy.json")
    words = ("export", "policy.json", "--format", "arduino", "--name", "arm")
    assert "needs your sensors" in mempi(*words).stdout
    assert sorted(path.name for path in Path("arm").iterdir()) == [
        "arm.h",
        "arm.ino",
        "arm_loop.h",
        "platformio.ini",
    ]
    Path("arm/arm.ino").write_text("mine")
    Path("arm/platformio.ini").write_text("also mine")
    with pytest.warns(UserWarning, match="needs --baud 500000$"):
        printed = mempi(*words, "--period", "0.004").stdout
    assert "is kept" in printed and "moves the robot from power-up" in printed
    assert Path("arm/platformio.ini").read_text() == "also mine"
    assert Path("arm/arm.ino").read_text() == "mine"
    assert "PERIOD_US = 4000UL" in Path("arm/arm_loop.h").read_text()


def test_the_user_can_choose_the_baud_rate(mempi):
    save_policy(POLICIES["hold"], "policy.json")
    words = ("export", "policy.json", "--format", "arduino", "--period", "0.001")
    assert mempi(*words, "--baud", "921600").returncode == 0
    assert "BAUD_RATE = 921600UL" in Path("policy/policy_loop.h").read_text()
    assert "monitor_speed = 921600" in Path("policy/platformio.ini").read_text()
    with pytest.warns(UserWarning, match="needs --baud 1000000; a CP2102"):
        mempi(*words)
    with pytest.warns(UserWarning, match="will miss rows at --baud 230400"):
        mempi(*words, "--baud", "230400")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--format onnx --integer", "integer needs the format c or arduino"),
        ("--format c --scale range=10", "needs --integer"),
        ("--format c env=pendulum", "need --integer"),
        ("--format c --integer --scale range", "as in speed=100"),
        ("--format c --integer env=pendulum", "the policy reads ['gear', 'range'], but this env has"),
        ("--format c --period 1", "period needs the format arduino"),
        ("--format c --baud 9600", "baud needs the format arduino"),
        ("--format arduino --period 1 --baud 300", "from 9600 to"),
        ("--format arduino", "declares no time_step"),
        ("--format arduino --period nan", "must be from 0.0001 to 2000 s"),
        ("--format arduino --period 1 --name Arduino", "would hide the standard Arduino.h"),
    ],
)
def test_refusals_write_nothing(refusal, words, message):
    save_policy(POLICIES["hold"], "policy.json")
    assert message in refusal("export", "policy.json", "--out", "out", *words.split())
    assert not Path("out").exists()


def test_a_kept_sketch_of_the_other_kind_of_number_draws_a_warning(tmp_path):
    policy = replace(POLICIES["hold"], training={"time_step": 0.02})
    export_policy(policy, "arduino", tmp_path)
    with pytest.warns(UserWarning, match="reads float and the headers take int32_t"):
        export_policy(policy, "arduino", tmp_path, integer=True)


def test_a_new_sketch_states_when_it_stops_and_with_what(mempi):
    words = ("export", "policy.json", "--format", "arduino", "--period", "0.02")
    save_policy(POLICIES["hold"], "policy.json")
    assert "envelope  none, so a fall does not stop it" in mempi(*words).stdout
    save_policy(
        replace(POLICIES["hold"], envelope=[None, (-0.5, 2)], dwell_limits=[None, (0, 1.5, 20), None, None]),
        "policy.json",
    )
    lines = mempi(*words).stdout.splitlines()[1:]
    assert lines == [
        "stopped   thrust = -7.5 N, move = right",
        "envelope  range from -0.5 up to 2 m",
        "stuck     range below 0 or above 1.5 m for 20 steps",
    ]


@pytest.mark.parametrize("format", ["c", "arduino"])
def test_a_default_safe_command_that_is_not_0_draws_a_warning(mempi, recwarn, format):
    for safe, count in ((0, 0), (None, 1)):
        actuator = Actuator("v", [-12, 12], "V", safe=safe)
        save_policy(random_policy([RANGE], [actuator], training={"time_step": 0.02}), "policy.json")
        assert mempi("export", "policy.json", "--format", format).returncode == 0
        assert sum("'v' gets -12 V whenever" in str(one.message) for one in recwarn) == count
