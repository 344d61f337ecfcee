"""Learned cells beside a batched PPO, on robots that declare no bins.

    python benchmarks/learned_cells.py [--seeds 0 1 2] [--only furuta balancer] [--keep FOLDER]

Both run on one thread. Ours is the whole default `train.py`, and its exported policy.py is scored on 1,000
fresh episodes. PPO's best is the highest of its 30 scores. `share` counts both from a random policy's return.
"""

import argparse
import runpy
import sys
import tempfile
from math import pi
from pathlib import Path
from statistics import mean

import torch
from batched_ppo import random_return, train_ppo
from other_robots import BallPlate, Boat, Hovercraft, WheelPendulum
from training_run import trained

from mempi_torch import Simulator, Step
from mempi_torch.training.driving import driven_returns
from simulators.balancer import Balancer
from simulators.furuta import Furuta
from simulators.quadrotor import Quadrotor

SHARE, TIMES, MEMORY = 0.97, 10, 1.5e9
SHIPPED = {"furuta": Furuta, "balancer": Balancer, "quadrotor": Quadrotor}
OTHERS = {"wheel_pendulum": WheelPendulum, "ball_plate": BallPlate, "hovercraft": Hovercraft, "boat": Boat}
SWING_UPS = {"furuta": (1, pi, 3, 8, 0), "wheel_pendulum": (pi, 5, 100, 0)}  # the reach of PPO's starts
PPO_ITERATIONS = 200


def ppo_curve(name: str, simulator: Simulator, seed: int) -> list[tuple[float, float]]:
    def anywhere(episodes: int, generator: torch.Generator) -> Step:
        reach = torch.tensor(SWING_UPS[name])
        state = (torch.rand(episodes, len(reach), generator=generator) * 2 - 1) * reach
        return simulator.step(state, torch.zeros(episodes, 1), 0, generator)

    return train_ppo(simulator, seed, PPO_ITERATIONS, anywhere if name in SWING_UPS else None)


def exported_return(run: Path, simulator: Simulator) -> float:
    controller = runpy.run_path(str(run / "export" / "policy.py"))["Controller"]
    controllers, generator = [controller() for _ in range(1000)], torch.Generator().manual_seed(2026)
    return mean(driven_returns(controllers, simulator, simulator.horizon, 1.0, generator))


def words_for(name: str, folder: Path) -> list[str]:
    if name in SHIPPED:
        return [f"env={name}"]
    (folder / "env").mkdir(exist_ok=True)
    (folder / "env" / f"{name}.yaml").write_text(f"_target_: benchmarks.other_robots.{OTHERS[name].__name__}")
    return ["--config-dir", str(folder), f"env={name}"]


def main() -> None:
    robots = SHIPPED | OTHERS
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--only", nargs="+", choices=robots, default=list(robots))
    parser.add_argument("--keep", type=Path, help="where to leave the run folders")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| robot | seed | random | PPO | ours | share | cells | PPO to 95%, s | ours, s | times | peak GB |"
    )
    missed = False
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.only:
            simulator = robots[name]()
            floor = random_return(simulator)
            for seed in arguments.seeds:
                run = (arguments.keep or Path(temporary)) / f"{name}_{seed}"
                summary = trained(run, *words_for(name, Path(temporary)), f"seed={seed}")
                ours, curve = exported_return(run, simulator), ppo_curve(name, simulator, seed)
                best = max(value for _, value in curve)
                theirs = next(seconds for seconds, value in curve if value - floor >= 0.95 * (best - floor))
                share, seconds, peak = (
                    (ours - floor) / (best - floor),
                    summary["train_seconds"],
                    summary["peak_bytes"],
                )
                missed |= share < SHARE or (name in SHIPPED and seconds > TIMES * theirs) or peak > MEMORY
                returns = [f"{value:.1f}" for value in (floor, best, ours)]
                times = [f"{value:.1f}" for value in (theirs, seconds, seconds / theirs)]
                row = name, seed, *returns, f"{share:.1%}", summary["cells"], *times, f"{peak / 1e9:.2f}"
                print("", *row, "", sep=" | ", flush=True)
    sys.exit("a target was missed" if missed else 0)


if __name__ == "__main__":
    main()
