"""The commands of `mempi`, on robot files."""

import json
import sys
from pathlib import Path

import mujoco
import numpy as np
import pytest

from tests.envs.robots.files import ARM, BALANCER, DRONE, PENDULUM

PENDULUM_KEYS = ("env=mujoco", "env.path=robot.urdf", "env.motors={hinge: 0.5}")


def test_without_a_task_check_describes_the_robot_and_training_is_refused(mempi, refusal):
    Path("robot.urdf").write_text(PENDULUM)
    done = mempi("check", *PENDULUM_KEYS, "horizon=5")
    assert done.returncode == 1 and "2.5 kg in all" in done.stdout and "assumed  file" in done.stdout
    assert "motor        hinge_command: -0.5" in done.stdout and "sensors      hinge (" in done.stdout
    assert "'env.goal={hinge: 0}'" in refusal("train", *PENDULUM_KEYS)
    assert "no such file" in refusal("train", "env=mujoco", "env.path=gone.urdf")


def test_a_users_own_env_of_that_name_is_the_one_used(mempi):
    Path("conf/env").mkdir(parents=True)
    Path("conf/env/mujoco.yaml").write_text("_target_: simulators.pendulum.Pendulum\n")
    assert "state bins" in mempi("check", "env=mujoco", "--config-dir", "conf", "horizon=5").stdout


@pytest.mark.parametrize("text", [PENDULUM.replace("hinge", "it's &quot;$x"), BALANCER, DRONE, ARM])
def test_a_project_from_a_file_is_ready_as_written(mempi, monkeypatch, text):
    monkeypatch.delitem(sys.modules, "from_file", raising=False)
    Path("robot.xml").write_text(text)
    assert mempi("new", "from_file", "--from", "robot.xml").returncode == 0
    monkeypatch.chdir("from_file")
    assert mempi("check", "horizon=5").stdout.endswith("ready to train\n")


def test_a_file_that_cannot_be_loaded_leaves_no_project(refusal):
    Path("robot.xml").write_text("<robot/>")
    assert "no <link>" in refusal("new", "rover", "--from", "robot.xml") and not Path("rover").exists()


def test_fit_recovers_a_mass_and_a_damping_from_a_log_of_plain_mujoco(mempi):
    true = PENDULUM.replace('"0.5"', '"0.65"').replace('"0.01"', '"0.013"')
    model = mujoco.MjModel.from_xml_string(true.replace("</joint>", '<dynamics damping="0.012"/></joint>'))
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONTACT
    model.opt.timestep = 0.005
    data, random, rows = mujoco.MjData(model), np.random.default_rng(0), ["time,hinge,hinge_command"]
    for torque in random.choice([-0.5, -0.2, 0, 0.2, 0.5], 25).repeat(6):
        rows.append(f"{data.time:.3f},{data.qpos[0] + random.normal(0, 0.002):.5f},{torque}")
        data.qfrc_applied[0] = torque
        mujoco.mj_step(model, data, 4)
    Path("robot.urdf").write_text(PENDULUM)
    Path("log.csv").write_text("\n".join(rows))
    ranges = "fit={rod.mass: [0.2, 1], hinge.damping: [0.001, 0.05]}"
    keys = *PENDULUM_KEYS, "env.physics_step=0.005"
    done = mempi("fit", "log.csv", *keys, ranges, "--max-delay", "0", "--out", "fitted")
    assert done.returncode == 0, done.stderr
    found = json.loads(Path("fitted/fit.json").read_text())["parameters"]
    assert [one["value"] for one in found.values()] == pytest.approx([0.65, 0.012], rel=0.05)


@pytest.mark.parametrize(
    ("text", "task", "line"),
    [
        (ARM, ["env.goal={elbow: 1.5}", "env.start={elbow: [1.49, 1.51]}", "env.lock=[shoulder]"], "to 0.9"),
        (
            BALANCER,
            ["env.bounds={torso.tilt: [0, 0.001]}", "env.start={torso.tilt: 0}"],
            "; 37 of 37 episodes terminated",
        ),
    ],
)
def test_a_project_from_a_file_honours_the_goal_and_the_bounds(mempi, monkeypatch, text, task, line):
    monkeypatch.delitem(sys.modules, "from_file", raising=False)
    Path("robot.xml").write_text(text)
    mempi("new", "from_file", "--from", "robot.xml")
    monkeypatch.chdir("from_file")
    assert line in mempi("check", "horizon=3", *task).stdout
