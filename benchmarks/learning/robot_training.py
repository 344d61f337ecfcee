"""Training from robot files with default settings, and scoring each policy.py in a loop that is not ours.

python -m benchmarks.learning.robot_training pendulum rotary                      # in plain MuJoCo
python -m benchmarks.learning.robot_training cartpole-swingup --seeds 0 1 2       # needs dm_control
python -m benchmarks.learning.robot_training upkie --upkie PATH/urdf/upkie.urdf   # in plain MuJoCo
"""

import argparse
import os
import re
import runpy
import statistics
import tempfile
from functools import partial
from pathlib import Path

import mujoco
import numpy as np

from benchmarks.training_run import ROOT, trained

OWN, EXAMPLE = (
    ROOT / "benchmarks" / "learning" / "robot_tasks",
    ROOT / "mempi_torch" / "envs" / "robots" / "rotary_pendulum.xml",
)
EPISODES, SUITE_EPISODES, PERIOD = 100, 20, 0.02


def swing_ups(path, controller, _):
    """The episodes, of 10 s, in whose last 3 s the last joint stays within 0.2 rad of upright."""
    model, held = mujoco.MjModel.from_xml_path(str(path)), 0
    for seed in range(EPISODES):
        data, errors = mujoco.MjData(model), []
        data.qpos = np.random.default_rng(seed).uniform(-0.1, 0.1, model.nq)
        controller.reset()
        for _ in range(round(10 / PERIOD)):
            (data.qfrc_applied[0],) = controller.step(data.qpos.tolist())
            mujoco.mj_step(model, data, round(PERIOD / model.opt.timestep))
            errors.append(abs(data.qpos[-1] % (2 * np.pi) - np.pi))
        held += max(errors[-round(3 / PERIOD) :]) < 0.2
    return held


def upkie_stands(controller, arguments):
    """The episodes in which it leans less than 0.5 rad for 20 s, from up to 0.1 rad forward or back."""
    text = re.sub(r"(?s)<visual>.*?</visual>", "", arguments.upkie.read_text())
    spec = mujoco.MjSpec.from_string(re.sub(r'(_(?:hip|knee)" type=)"revolute"', r'\1"fixed"', text))
    spec.compiler.fusestatic = False
    for geom in spec.geoms:
        geom.conaffinity = 0
    spec.body("base").add_freejoint()
    spec.body("imu").add_site(name="imu")
    spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1])
    for kind in (mujoco.mjtSensor.mjSENS_GYRO, mujoco.mjtSensor.mjSENS_ACCELEROMETER):
        spec.add_sensor(type=kind, objtype=mujoco.mjtObj.mjOBJ_SITE, objname="imu")
    model, count, stood = spec.compile(), 2 * np.pi / 4096, 0
    for seed in range(EPISODES):
        data, random = mujoco.MjData(model), np.random.default_rng(seed)
        pitch = random.uniform(-0.1, 0.1)
        data.qpos[3:7] = np.cos(pitch / 2), 0, np.sin(pitch / 2), 0
        mujoco.mj_kinematics(model, data)
        data.qpos[2] = 0.05 - data.body("left_wheel_tire").xpos[2]
        controller.reset()
        for _ in range(round(20 / PERIOD)):
            mujoco.mj_forward(model, data)
            if data.body("base").xmat[8] < np.cos(0.5):
                break
            inertial = data.sensordata + random.normal(size=6) * np.repeat([0.005, 0.05], 3)
            data.qfrc_applied[6:] = controller.step([*inertial, *(data.qpos[7:] / count).round() * count])
            mujoco.mj_step(model, data, round(PERIOD / model.opt.timestep))
        else:
            stood += 1
    return stood


def suite_return(domain, task, controller, _):
    os.environ.setdefault("MUJOCO_GL", "disable")
    from dm_control import suite

    env, total = suite.load(domain, task, task_kwargs={"random": 0}), 0.0
    for _ in range(SUITE_EPISODES):
        moment = env.reset()
        controller.reset()
        target = env.physics.named.data.geom_xpos["target"][:2].tolist() if domain == "reacher" else []
        while not moment.last():
            moment = env.step(controller.step([*env.physics.data.qpos, *target]))
            total += moment.reward
    return total / SUITE_EPISODES


def from_suite(name, domain, task):
    return ["env=mujoco", "env.path=none", f"env._target_=control_suite.{name}"], partial(
        suite_return, domain, task
    )


TASKS = {
    "pendulum": (
        [
            "env=mujoco",
            f"env.path='{OWN}/pendulum.urdf'",
            "env.motors={hinge: 0.4}",
            "env.goal={hinge: 3.1416}",
        ],
        partial(swing_ups, OWN / "pendulum.urdf"),
    ),
    "rotary": (
        ["env=mujoco", "env.path=example", "env.goal={pole: 3.1416, arm: 0}"],
        partial(swing_ups, EXAMPLE),
    ),
    "upkie": (["env=upkie"], upkie_stands),
    "cartpole-swingup": from_suite("CartPole", "cartpole", "swingup"),
    "pendulum-swingup": from_suite("Pendulum", "pendulum", "swingup"),
    "cup-catch": from_suite("Cup", "ball_in_cup", "catch"),
    "reacher-hard": from_suite("Reacher", "reacher", "hard"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="+", choices=TASKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--upkie", type=Path, metavar="URDF")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep the runs there")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.tasks:
            (words, score), scores = TASKS[name], []
            words = [f"--config-dir={OWN}", *words, *[f"env.path='{arguments.upkie}'"] * (name == "upkie")]
            for seed in arguments.seeds:
                folder = (arguments.out or Path(scratch)) / f"{name}-{seed}"
                run = trained(folder, *words, f"seed={seed}", "robust=0")
                scores.append(
                    score(runpy.run_path(str(folder / "export" / "policy.py"))["Controller"](), arguments)
                )
                print(
                    f"{name}, seed {seed}: scores {scores[-1]:.4g}; own return {run['return']:.4g}, "
                    f"{run['table_shape'][1]} cells, {run['simulator_steps'] / 1e6:.1f} million steps, "
                    f"{run['cpu_seconds']:.0f} s of CPU, {run['wall_seconds']:.0f} s, "
                    f"{run['peak_bytes'] / 1e9:.2f} GB",
                    *run["warnings"],
                    flush=True,
                )
            print(f"{name}: median {statistics.median(scores):.4g}", flush=True)


if __name__ == "__main__":
    main()
