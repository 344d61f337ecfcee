"""`mempi fit` on a log of Gymnasium's Pendulum-v1, and on bad input."""

import json
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from matplotlib.image import imread

from mempi_torch.cli.configuration import composed

FIT = ("fit", "log.csv", "--out", "out")
MASS = "fit={mass: [0.5, 2]}"


@pytest.fixture(autouse=True)
def lines(tmp_path):
    env, random, torques = gymnasium.make("Pendulum-v1").unwrapped, np.random.default_rng(0), [0]
    env.m, env.l = 1.3, 0.8
    (cosine, sine, speed), _ = env.reset(seed=0)
    rows = ["time,angle,angular_velocity,torque"]
    for step in range(250):
        torques.append(random.integers(-2, 3))
        angle, speed = random.normal([np.arctan2(sine, cosine), speed], [0.02, 0.1])
        rows.append(f"{step / 20},{angle},{speed},{torques[-1]}")
        (cosine, sine, speed), *_ = env.step([torques[-2]])
    (tmp_path / "log.csv").write_text("\n".join(rows))
    return rows


def test_it_finds_the_plant_and_writes_a_config_that_trains(mempi):
    result = mempi(*FIT, "env=pendulum", MASS, "fit.length=[0.5,2]", "env.state_resolution=8")
    assert result.returncode == 0 and "warning" not in result.stderr
    fit = json.loads(Path("out/fit.json").read_text())
    assert (fit["format_version"], fit["delay"]) == (1, 1)
    assert fit["noise"] == pytest.approx({"angle": 0.02, "angular_velocity": 0.1}, rel=0.15)
    for name, truth in {"mass": 1.3, "length": 0.8}.items():
        assert (
            0.9 * truth
            < fit["parameters"][name]["low"]
            < truth
            < fit["parameters"][name]["high"]
            < 1.1 * truth
        )
    red = (np.abs(imread("out/fit.png")[..., :3] * 255 - [0xD1, 0x49, 0x5B]) < 9).all(2)
    assert red.sum() > 1000  # the predictions are drawn

    config = composed(["env=fitted", "randomize=fitted"], Path("out"))
    mass = fit["parameters"]["mass"]
    assert (config.env.mass, config.env.state_resolution) == (mass["value"], 8)
    assert (config.randomize.parameters.mass, config.randomize.delay) == ([mass["low"], mass["high"]], [1, 1])
    assert config.randomize.noise == pytest.approx(fit["noise"])
    _, _, *words = result.stdout.splitlines()[-1].split()
    short = ["iterations=1", "episodes=4", "horizon=5", "scoring_episodes=2", "evaluation_episodes=2"]
    assert mempi(*words, *short).returncode == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([MASS], "say what to fit"),
        (["env=pendulum"], "name the parameters and their ranges"),
        (["env=pendulum", "fit=mass"], "fit must give ranges by name"),
        (["env=pendulum", "fit.mass=0.5,2"], "write a range in brackets"),
        (["env=pendulum", "fit={mass: 1}"], "fit.mass must be [low, high]"),
        (["env=pendulum", "fit={mass: [1, inf]}"], "two finite numbers"),
        (["env=pendulum", "fit={mass: [2, 1]}"], "low (2) must be below high (1)"),
        (["env=pendulum", "fit={mas: [1, 2]}"], "Pendulum has no such parameter; did you mean mass?"),
        (["env=pendulum", "fit={horizon: [1, 2]}"], "not a physical parameter"),
        (["env=pendulum", "fit={mass: [-1, 2]}"], "fit.mass: its range reaches -1, but env.mass and"),
        (["env=pendulum", MASS, "--max-delay=-1"], "--max-delay must be from 0 to 64"),
        (["env=pendulum", MASS, "--out=log.csv/fit"], "log.csv is a file"),
        (["env=tiger", MASS], "fit needs a torch simulator"),
        (["env=line_follower", MASS], "only discrete sensors"),
        (["env=furuta", MASS], "arm"),
    ],
)
def test_bad_settings_get_one_line(refusal, words, message):
    assert message in refusal(*FIT, *words)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:30], "too little to fit: 30 rows"),
        (
            lambda rows: [f"{50 * k},{row.partition(',')[2]}" for k, row in enumerate(rows)],
            "50 s apart by the column 'time', which is 1,000 simulator steps; if the clock is not in seconds",
        ),
        (lambda rows: [row.split(",")[0] + ",1,0,2" for row in rows], "no reading ever changes"),
    ],
)
def test_a_useless_log_gets_one_line(refusal, lines, change, message):
    Path("log.csv").write_text("\n".join([lines[0], *change(lines[1:])]))
    assert message in refusal(*FIT, "env=pendulum", MASS)


def test_a_missing_extra_is_named(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy", None)
    assert "pip install '.[fit]'" in refusal(*FIT, "env=pendulum", MASS)
