"""The whole loop on a plant that is not our simulator: record, fit, train and export.

python -m benchmarks.fitting.loop_furuta [--seeds 0 1 2] [--delay 1] [--blind] [--keep DIR]

The plant is a MuJoCo model of the rotary pendulum, with two encoders, end stops and late commands. Each of
its nine parameters is 25% above or below ours, as the seed decides. Only the exported policy.py drives it.
"""

import argparse
import runpy
from math import pi
from pathlib import Path
from tempfile import TemporaryDirectory

import mujoco
import numpy as np

from benchmarks.fitting.fit_pendulum import fitted
from benchmarks.training_run import trained
from simulators.furuta import Furuta

NAMES = ("resistance", "motor_constant", "motor_lag", "arm_mass", "arm_length", "arm_damping")
NAMES += ("pole_mass", "pole_length", "pole_damping")
OURS = Furuta()
COUNT, FINE = 2 * pi / 2048, 0.001  # rad, s
EPISODES, RECORDED = 100, 10  # of 6 s each
LAST, LEANS = 100, (0.5, 0.2)  # an episode is judged by the pole's furthest lean in its last 2 s, in rad


def mujoco_model(true: dict[str, float]) -> mujoco.MjModel:
    arm = true["arm_mass"] * true["arm_length"] ** 2 / 12
    pole = true["pole_mass"] * true["pole_length"] ** 2 / 12
    drive = true["motor_constant"] / true["resistance"]
    return mujoco.MjModel.from_xml_string(f"""
    <mujoco><compiler angle="radian"/><option timestep="{FINE}" integrator="RK4"/><worldbody><body>
      <joint name="arm" axis="0 0 1" damping="{true["arm_damping"]}"
        range="{-OURS.arm_limit} {OURS.arm_limit}"/>
      <inertial pos="0 0 0" mass="{true["arm_mass"]}" diaginertia="1e-12 {arm} {arm}"/>
      <body pos="{true["arm_length"]} 0 0"><joint axis="-1 0 0" damping="{true["pole_damping"]}"/>
        <inertial pos="0 0 {true["pole_length"] / 2}" mass="{true["pole_mass"]}"
          diaginertia="{pole} {pole} 1e-12"/>
      </body></body></worldbody>
      <actuator><general joint="arm" dyntype="filter" dynprm="{true["motor_lag"]}" gainprm="{drive}"
        biastype="affine" biasprm="0 0 {-drive * true["motor_constant"]}"/></actuator></mujoco>""")


def episode(
    model: mujoco.MjModel, run: Path, delay: int, seed: int, explore: float = 0
) -> tuple[list, float]:
    """Its rows of readings and command, and that lean, or π if it touched a stop. It explores as a sketch."""
    controller = runpy.run_path(str(run / "export" / "policy.py"))["Controller"]()
    data, random = mujoco.MjData(model), np.random.default_rng(seed)
    data.qpos, data.qvel = random.uniform(-0.1, 0.1, 2) + np.array([0, pi]), random.uniform(-0.1, 0.1, 2)
    rows, sent, leans, touched, held = [], [0.0] * delay, [], False, []
    for _ in range(OURS.horizon):
        arm, pole = np.round(data.qpos / COUNT) * COUNT
        readings = [arm, (pole + pi) % (2 * pi) - pi]
        if not held:
            drawn = random.choice(OURS.actuators[0].values) if random.random() < explore else None
            held = [drawn] * random.integers(1, 5)
        (voltage,), drawn = controller.step(readings), held.pop()
        sent.append(voltage if drawn is None else drawn)
        controller.applied(sent[-1:])
        rows.append([*readings, sent[-1]])
        data.ctrl = sent[-1 - delay]
        for _ in range(round(OURS.time_step / FINE)):
            mujoco.mj_step(model, data)
            touched |= data.nefc > 0
        leans.append(abs((data.qpos[1] + pi) % (2 * pi) - pi))
    return rows, pi if touched else max(leans[-LAST:])


def ranges(low: float, high: float) -> str:
    spans = (f"{name}: [{getattr(OURS, name) * low:.9f}, {getattr(OURS, name) * high:.9f}]" for name in NAMES)
    return "{" + ", ".join(spans) + "}"


def trial(folder: Path, seed: int, delay: int, only_blind: bool) -> None:
    factors = np.random.default_rng(seed).choice([0.75, 1.25], len(NAMES))
    model = mujoco_model({name: getattr(OURS, name) * k for name, k in zip(NAMES, factors, strict=True)})

    def tried(name: str, *words: str) -> None:
        summary = trained(folder / name, *words, f"seed={seed}")
        leans = np.array([episode(model, folder / name, delay, 1000 + k)[1] for k in range(EPISODES)])
        print(
            f"seed {seed}, {name}: of {EPISODES} episodes,",
            *(f"{(leans < most).sum()} stay within {most} rad;" for most in LEANS),
            f"return {summary['return']:.0f} in its simulator, after {summary['cpu_seconds']:.0f} CPU s",
            flush=True,
        )

    blind = f"randomize.parameters={ranges(0.7, 1.3)}", "randomize.delay=[0,2]"
    tried("blind", "env=furuta_encoders", "env.delay=0", *blind)
    if only_blind:
        return
    tried("unfitted", "env=furuta_encoders", "robust=0")
    rows = [
        [number, step * OURS.time_step, *row]
        for number in range(RECORDED)
        for step, row in enumerate(episode(model, folder / "unfitted", delay, number, explore=0.3)[0])
    ]
    titles = "episode,time,arm,pole,voltage"
    np.savetxt(folder / "log.csv", rows, "%.6g", ",", header=titles, comments="")
    fit = fitted(folder / "log.csv", "env=furuta_encoders", f"fit={ranges(0.5, 2)}")
    print(
        f"seed {seed}, fit: delay {fit['fractional_delay']:.2f}, in {fit['seconds']:.0f} s",
        *fit["warnings"],
        sep="\n    ",
    )
    tried("fitted", f"--config-dir={folder / 'log'}", "env=fitted", "randomize=fitted", "robust=0")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--delay", type=int, default=1, help="in steps of 20 ms")
    parser.add_argument("--keep", type=Path, help="a new folder for the runs, the logs and the fits")
    parser.add_argument("--blind", action="store_true", help="only train on blind ranges")
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        for seed in given.seeds:
            trial(Path(given.keep or scratch, f"seed_{seed}").resolve(), seed, given.delay, given.blind)
