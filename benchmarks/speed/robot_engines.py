"""Robot files: the contract's speed beside bare `mujoco.batch`, a second core, and Warp beside plain MuJoCo.

python -m benchmarks.speed.robot_engines [--warp]
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import mujoco
import torch
from mujoco.batch import Batch

from mempi_torch.envs.robots.agreement import TOLERANCE, compare_engines
from mempi_torch.robots import MujocoSimulator

CART_POLE = """<mujoco><option timestep="0.01"><flag contact="disable"/></option><worldbody>
<body name="cart"><joint name="cart" type="slide" axis="1 0 0" range="-2 2"/><geom size="0.1" mass="1"/>
  <body name="pole"><joint name="pole" axis="0 1 0" damping="0.01"/>
  <geom type="capsule" fromto="0 0 0 0 0 -1" size="0.02" mass="0.1"/></body></body></worldbody>
<actuator><motor joint="cart" ctrlrange="-10 10"/></actuator>
<sensor><jointpos joint="cart"/><jointpos joint="pole"/></sensor></mujoco>"""
WHEEL = """<body pos="0 {y} 0"><joint name="{name}" axis="0 1 0" damping="1e-3" armature="1e-4"/>
<geom size="0.04" mass="0.05"/></body>"""
BALANCER = f"""<mujoco><option timestep="0.004"/><worldbody><geom type="plane" size="0 0 1"/>
<body name="body" pos="0 0 0.04"><freejoint/><site name="imu"/>
  <geom type="box" size="0.02 0.05 0.07" pos="0 0 0.08" mass="0.6"/>
  {WHEEL.format(name="left", y=0.1)}{WHEEL.format(name="right", y=-0.1)}</body></worldbody>
<actuator><motor joint="left" ctrlrange="-0.1 0.1"/><motor joint="right" ctrlrange="-0.1 0.1"/></actuator>
<sensor><gyro site="imu"/><accelerometer site="imu"/><jointpos joint="left"/></sensor></mujoco>"""
# The text, the settings, the stage that makes its sensors fresh, and the parameters that Warp is tried with.
ROBOTS = {
    "cart-pole": (
        CART_POLE,
        {"goal": {"pole": 3.1416, "cart": 0}, "time_step": 0.01},
        mujoco.mjtStage.mjSTAGE_POS,
        ["pole.mass", "pole.damping", "cart.gear", "gravity"],
    ),
    "balancer": (
        BALANCER,
        {"goal": {"body.tilt": 0}},
        mujoco.mjtStage.mjSTAGE_ACC,
        ["body.mass", "body.com_z", "left.armature", "friction", "time_step"],
    ),
}
EPISODES, STEPS, REPEATS = 256, 20, 9


@torch.inference_mode()
def rates(path, settings, stage, threads, clock):
    """Steps a second, bare and through the contract: the same starts and commands, in turns."""
    simulator, generator = (
        MujocoSimulator(path, threads=threads, **settings),
        torch.Generator().manual_seed(0),
    )
    model = mujoco.MjModel.from_xml_path(str(path))
    batch, substeps = Batch(model, EPISODES, threads), round(simulator.time_step / model.opt.timestep)
    start, commands = (
        simulator.reset(EPISODES, generator).state,
        simulator.random_commands((STEPS, EPISODES), generator),
    )
    controls, _ = batch.bind("ctrl"), batch.bind("sensordata")

    def bare():
        batch.qpos, batch.qvel = start[:, : model.nq].numpy(), 0
        for controls[:] in commands.numpy():
            batch.step(nstep=substeps, stage=stage)

    def ours():
        state = start
        for command in commands:
            state = simulator.step(state, command, 0, generator).state

    def rate(run):
        began = clock()
        run()
        return EPISODES * STEPS / (clock() - began)

    return [
        statistics.median(one)
        for one in zip(*((rate(bare), rate(ours)) for _ in range(REPEATS)), strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--warp", action="store_true", help="also MuJoCo Warp, on CUDA if there is one")
    warp, missed = parser.parse_args().warp, False
    torch.set_num_threads(1)
    print(f"load average {os.getloadavg()[0]:.2f}; steps a second for {EPISODES} episodes")
    with tempfile.TemporaryDirectory() as folder:
        for name, (text, settings, stage, varied) in ROBOTS.items():
            path = Path(folder, f"{name}.xml")
            path.write_text(text)
            bare, ours = rates(path, settings, stage, 1, time.process_time)
            one, two = (rates(path, settings, stage, threads, time.perf_counter) for threads in (1, 2))
            print(
                f"{name}: bare {bare:,.0f}, the contract {ours:,.0f} ({ours / bare:.0%}); two threads give "
                f"{two[1] / one[1]:.2f} times one, and bare {two[0] / one[0]:.2f}"
            )
            missed |= ours < 0.7 * bare
            if warp:
                device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
                found = compare_engines({"path": path, **settings}, varied, device, EPISODES - 6)
                print(
                    f"{name}: Warp on {device} {found.warp_rate:,.0f}, plain {found.plain_rate:,.0f}; "
                    f"readings differ by {found.difference:.1e} of their spread"
                )
                missed |= not found.difference < TOLERANCE
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
