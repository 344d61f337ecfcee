"""`mempi fit` on a log of Gymnasium's Pendulum-v1, and on bad input."""

import json
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from matplotlib.image import imread
from scipy.io import savemat

from mempi_torch import MempiError
from mempi_torch.cli.configuration import composed
from tests.sysid.fitting.axis import Axis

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
    result = mempi(
        *FIT, "env=pendulum", MASS, "fit.length=[0.5,2]", "env.state_resolution=8", "--max-delay=2"
    )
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


def test_logs_of_a_rig_as_they_were_recorded(mempi, monkeypatch):
    """At four times the simulator's rate, with other titles and no speed. The check's motor is weaker."""
    rigs, generator = (
        Axis(gain=torch.tensor([14.0, 14.0, 8.0]), noise=0.003),
        torch.Generator().manual_seed(0),
    )
    rigs.time_step, step, rows = 0.0125, rigs.reset(3, generator), []
    volts = torch.randn(30, 3, 1, generator=generator).repeat_interleave(12, 0)
    for row in range(320):
        rows.append(torch.cat([step.readings, volts[row + 4]], 1))
        step = rigs.step(step.state, volts[row], 0, generator)
    first, second, third = torch.stack(rows, 1).double().numpy()
    for name, table in (("a.csv", first), ("c.csv", third)):
        table = np.column_stack([np.arange(320) * 0.0125, table])
        np.savetxt(name, table, delimiter=",", header="t, pos, volts", comments="")
    savemat("b.mat", {"Ts": 0.0125, "mm": 1000 * second[:, 0], "volts": second[:, 1]})
    Path("conf/env").mkdir(parents=True)
    Path("conf/env/axis.yaml").write_text("_target_: tests.sysid.fitting.axis.Tachometer\ngain: 10\n")
    monkeypatch.setattr("mempi_torch.cli.fit._QUIET", -1)
    columns = [f"--column={one}" for one in ("x=pos", "x=mm*0.001", "u=volts")]
    words = "env=axis", "fit={gain: [3, 30]}", "--check=c.csv", "--config-dir=conf", "--max-delay=2"
    result = mempi("fit", "a.csv", "b.mat", *columns, *words, "--out=out")

    fit = json.loads(Path("out/fit.json").read_text())
    assert fit["parameters"]["gain"]["value"] == pytest.approx(14, rel=0.02)
    assert (fit["delay"], fit["rows_used"]) == (1, 160)
    assert fit["held_out"]["x"]["error"] < 0.3 * fit["held_out"]["x"]["error_before"]
    assert "warning: the fit predicts c.csv worse than the starting values do" in result.stderr
    assert "s: one-step predictions, round 1" in result.stderr
    for words in ("b.mat: 320 rows, 0.0125 s apart by the column 'Ts'", "not logged  speed"):
        assert words in result.stdout
    # The delay calls for filters, unless the user says otherwise.
    assert composed(["env=fitted"], Path("out")).memory.kind == "filters"
    assert composed(["env=fitted", "memory=none"], Path("out")).memory.kind == "none"


@pytest.mark.parametrize(("words", "delay"), [([], 0), (["env.delay=2"], 2)])
def test_the_fit_takes_over_an_env_s_own_delay_unless_it_is_given(refusal, monkeypatch, words, delay):
    def fit_log(logs, build, *_):
        raise MempiError(f"a delay of {build({}).delay}")

    monkeypatch.setattr("mempi_torch.sysid.fitting.fit.fit_log", fit_log)
    assert refusal(*FIT, "env=furuta_encoders", "fit={}", *words) == f"error: a delay of {delay}"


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
        (["env=furuta", MASS], "no column 'arm' among 'time', 'angle', 'angular_velocity', 'torque'; say"),
        (["env=pendulum", MASS, "--column=angle"], "write NAME=TITLE"),
        (["env=pendulum", MASS, "other.csv"], "other.csv: no such file"),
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
