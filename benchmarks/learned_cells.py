"""Learned cells beside a batched PPO, on robots that declare no bins.

    python benchmarks/learned_cells.py [--seeds 0 1 2] [--only furuta balancer] [--keep FOLDER]

Both run on one thread. Ours is the whole default `train.py`, and its exported policy.py is scored on 1,000
fresh episodes, as PPO is. PPO's best is the highest of its 30 scores. Shares count from random commands.
"""

import argparse
import runpy
import sys
import tempfile
from functools import partial
from math import pi
from pathlib import Path
from statistics import mean, median

import torch
from batched_ppo import FRESH_EPISODES, FRESH_SEED, random_return, train_ppo
from first_table import time_to_target
from other_robots import BallPlate, Boat, Hovercraft, WheelPendulum
from training_run import trained

from mempi_torch import Policy, Simulator, Step
from mempi_torch.learners.problem import Problem
from mempi_torch.simulation.score import score_policy
from mempi_torch.training.driving import driven_returns
from simulators.balancer import Balancer
from simulators.furuta import Furuta
from simulators.quadrotor import Quadrotor

SHARE, TIMES, MEMORY = 0.97, 10, 1.5e9  # for each run
FIRST_TIMES, WHOLE_TIMES = 1, 3  # of PPO's time to 95%, as medians on the shipped robots
SHIPPED = {"furuta": Furuta, "balancer": Balancer, "quadrotor": Quadrotor}
OTHERS = {"wheel_pendulum": WheelPendulum, "ball_plate": BallPlate, "hovercraft": Hovercraft, "boat": Boat}
SWING_UPS = {"furuta": (1, pi, 3, 8, 0), "wheel_pendulum": (pi, 5, 100, 0)}  # the reach of PPO's starts
PPO_ITERATIONS = 200


def ppo_curve(name: str, simulator: Simulator, seed: int) -> list[tuple[float, float, int]]:
    def anywhere(episodes: int, generator: torch.Generator) -> Step:
        reach = torch.tensor(SWING_UPS[name])
        state = (torch.rand(episodes, len(reach), generator=generator) * 2 - 1) * reach
        return simulator.step(state, torch.zeros(episodes, 1), 0, generator)

    return train_ppo(simulator, seed, PPO_ITERATIONS, anywhere if name in SWING_UPS else None)


def exported_return(run: Path, simulator: Simulator) -> float:
    controller = runpy.run_path(str(run / "export" / "policy.py"))["Controller"]
    controllers, generator = (
        [controller() for _ in range(FRESH_EPISODES)],
        torch.Generator().manual_seed(FRESH_SEED),
    )
    return mean(driven_returns(controllers, simulator, simulator.horizon, 1.0, generator))


def fresh_return(simulator: Simulator, policy: Policy) -> float:
    rollouts, generator = Problem(simulator).rollouts, torch.Generator().manual_seed(FRESH_SEED)
    return score_policy(rollouts, policy, FRESH_EPISODES, generator).mean


def words_for(name: str, folder: Path) -> list[str]:
    if name in SHIPPED:
        return [f"env={name}"]
    (folder / "env").mkdir(exist_ok=True)
    (folder / "env" / f"{name}.yaml").write_text(f"_target_: benchmarks.other_robots.{OTHERS[name].__name__}")
    return ["--config-dir", str(folder), f"env={name}"]


def main() -> None:
    robots = SHIPPED | OTHERS
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--only", nargs="+", choices=robots, default=list(robots))
    parser.add_argument("--keep", type=Path, help="where to leave the run folders")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| robot | seed | random | PPO | ours | share | cells | to 95%, s: PPO, ours | whole run |",
        end=" ",
    )
    print("whole command | million steps to 95%: PPO, ours | peak GB |")
    missed = False
    with tempfile.TemporaryDirectory() as temporary:
        for name in arguments.only:
            simulator, times = robots[name](), []
            floor = random_return(simulator)
            for seed in arguments.seeds:
                run = (arguments.keep or Path(temporary)) / f"{name}_{seed}"
                summary = trained(run, *words_for(name, Path(temporary)), f"seed={seed}")
                ours, curve = exported_return(run, simulator), ppo_curve(name, simulator, seed)
                best = max(value for _, value, _ in curve)
                target, share = floor + 0.95 * (best - floor), (ours - floor) / (best - floor)
                theirs, _, steps = next(point for point in curve if point[1] >= target)
                first = time_to_target(simulator, partial(fresh_return, simulator), target, seed=seed)
                times.append((theirs, first.seconds, summary["train_seconds"]))
                missed |= share < SHARE or summary["peak_bytes"] > MEMORY
                missed |= name in SHIPPED and summary["train_seconds"] > TIMES * theirs
                returns = [f"{value:.1f}" for value in (floor, best, ours)]
                seconds = [f"{value:.1f}" for value in (*times[-1], summary["wall_seconds"])]
                sizes = [f"{x:.2f}" for x in (steps / 1e6, first.steps / 1e6, summary["peak_bytes"] / 1e9)]
                row = name, seed, *returns, f"{share:.1%}", summary["cells"], *seconds, *sizes
                print("", *row, "", sep=" | ", flush=True)
            theirs, first, whole = map(median, zip(*times, strict=True))
            print(f"{name}: {first / theirs:.2f} of PPO's time to 95%, and {whole / theirs:.2f} in all")
            missed |= name in SHIPPED and (first > FIRST_TIMES * theirs or whole > WHOLE_TIMES * theirs)
    sys.exit("a target was missed" if missed else 0)


if __name__ == "__main__":
    main()
