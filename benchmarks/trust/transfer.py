"""How exported controllers fare on plants and tracks that they were not trained on.

    python -m benchmarks.trust.transfer [pendulum] [mujoco] [laps] [--seeds 0 1 2]

Each trial trains with train.py, then drives the plant with the run's export/policy.py alone.
`pendulum` needs the `gym` extra, and `mujoco` the `mujoco` extra.
"""

import argparse
import json
import runpy
import subprocess
import sys
from collections.abc import Callable, Sequence
from itertools import product
from math import atan2, inf, sqrt
from pathlib import Path
from statistics import fmean, stdev
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import torch

from mempi_torch import MempiError, Randomized, Simulator
from mempi_torch.runtime.errors import import_extra, require
from simulators.line_follower import LAPS, LineFollower

TRAIN = Path(__file__).parents[2] / "train.py"
PLANT_SEED = 1_000_000  # of the first episode
GRAVITIES, MASSES = (8.0, 10.0, 12.0), (0.7, 1.0, 1.3)


class Run(NamedTuple):
    controller: Callable[[], Any]
    seconds: float


def trained(seed: int, *overrides: str) -> Run:
    with TemporaryDirectory() as folder:
        command = [sys.executable, str(TRAIN), *overrides, f"seed={seed}", f"hydra.run.dir='{folder}'"]
        result = subprocess.run(command, capture_output=True, text=True)
        require(result.returncode == 0, f"train.py {' '.join(overrides)} failed: {result.stderr.strip()}")
        return Run(
            runpy.run_path(f"{folder}/export/policy.py")["Controller"],
            json.loads(Path(folder, "summary.json").read_text())["train_seconds"],
        )


def gymnasium_returns(
    env: Any, controller: Any, read: Callable[[Any], Sequence[float]], gear: float, seeds: range
) -> list[float]:
    """read: from Gymnasium's observation to the readings. gear: the command that an action of 1 gives."""
    returns = []
    for seed in seeds:
        controller.reset()
        observation, total, ended = env.reset(seed=seed)[0], 0.0, False
        while not ended:
            action = np.array(controller.step(read(observation)), np.float32) / gear
            observation, reward, terminated, truncated, _ = env.step(action)
            total, ended = total + float(reward), terminated or truncated
        returns.append(total)
    return returns


def pendulum_returns(controller: Any, g: float, mass: float, seeds: range) -> list[float]:
    with import_extra("gymnasium", "gym").make("Pendulum-v1", g=g) as env:
        env.unwrapped.m = mass
        return gymnasium_returns(env, controller, lambda seen: (atan2(seen[1], seen[0]), seen[2]), 1.0, seeds)


def mujoco_returns(controller: Any, seeds: range) -> list[float]:
    """InvertedPendulum-v5 observes both positions before both velocities. Its signs are the cart-pole's."""
    import_extra("mujoco", "mujoco")
    with import_extra("gymnasium", "mujoco").make("InvertedPendulum-v5") as env:
        gear = float(env.unwrapped.model.actuator_gear[0, 0])
        return gymnasium_returns(env, controller, lambda seen: seen[[0, 2, 1, 3]].tolist(), gear, seeds)


def lap_times(controller: Callable[[], Any], robot: Simulator, tracks: int, seed: int) -> torch.Tensor:
    """The seconds that a full lap took on each track; infinite if the line was lost or time ran out first."""
    generator = torch.Generator().manual_seed(seed)
    controllers, times = [controller() for _ in range(tracks)], torch.full((tracks,), inf)
    step, driving = robot.reset(tracks, generator), torch.ones(tracks, dtype=torch.bool)
    for stage in range(robot.horizon):
        commands = [own.step(seen) for own, seen in zip(controllers, step.readings.tolist(), strict=True)]
        step = robot.step(step.state, torch.tensor(commands), stage, generator)
        assert step.terminated is not None
        state = robot.wrapped_state(step.state) if isinstance(robot, Randomized) else step.state
        driving &= ~step.terminated
        finished = driving & (state[:, LAPS] >= 1)
        times[finished] = (stage + 1) * robot.time_step
        driving &= ~finished
        if not driving.any():
            break
    return times


def _with_interval(values: Sequence[float]) -> str:
    return f"{fmean(values):.1f} +- {1.96 * stdev(values) / sqrt(len(values)):.1f}"


def pendulum(seed: int, episodes: range) -> None:
    for preset in ("none", "pendulum"):
        run = trained(seed, "env=pendulum", f"randomize={preset}")
        grid = {
            point: pendulum_returns(run.controller(), *point, episodes)
            for point in product(GRAVITIES, MASSES)
        }
        # Every plant meets the same starts, so only the means for each start are independent.
        by_start = [fmean(returns) for returns in zip(*grid.values(), strict=True)]
        g, mass = min(grid, key=lambda point: fmean(grid[point]))
        print(
            f"pendulum seed={seed} randomize={preset}: mean {_with_interval(by_start)}, "
            f"worst {_with_interval(grid[g, mass])} at g={g:g} mass={mass:g}, "
            f"nominal {_with_interval(grid[10.0, 1.0])}; trained in {run.seconds:.0f} s"
        )


def mujoco(seed: int, episodes: range) -> None:
    run = trained(seed, "experiment=cartpole_to_mujoco")
    steps = mujoco_returns(run.controller(), episodes)
    print(
        f"mujoco seed={seed}: {_with_interval(steps)} steps of 1000, fewest {min(steps):.0f}; "
        f"trained in {run.seconds:.0f} s"
    )


def laps(seed: int, episodes: range) -> None:
    run = trained(seed, "env=line_follower")
    times = lap_times(run.controller, LineFollower(), 10 * len(episodes), episodes.start)
    finished = times[times.isfinite()]
    print(
        f"laps seed={seed}: {len(finished)} of {len(times)} finished, in {finished.mean():.1f} s on average; "
        f"trained in {run.seconds:.0f} s"
    )


def main(argv: Sequence[str] | None = None) -> int:
    trials = {"pendulum": pendulum, "mujoco": mujoco, "laps": laps}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("trials", nargs="*", help="default: all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="of training")
    parser.add_argument(
        "--episodes", type=int, default=100, help="on each plant; laps takes 10 times as many"
    )
    arguments = parser.parse_args(argv)
    try:
        require(arguments.episodes >= 2, f"--episodes must be at least 2, not {arguments.episodes}")
        for name in arguments.trials:
            require(name in trials, f"there is no trial {name!r}; there are: {', '.join(trials)}")
        for name, seed in product(arguments.trials or trials, arguments.seeds):
            trials[name](seed, range(PLANT_SEED, PLANT_SEED + arguments.episodes))
    except MempiError as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
