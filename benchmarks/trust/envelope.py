"""How often do a run's limits stop a healthy robot, and how soon do they stop one that fails?

    python -m benchmarks.trust.envelope RUN_FOLDER... [--episodes 4000]
    python -m benchmarks.trust.envelope RUN_FOLDER... --sketch [--episodes 125] [--board uno] [--integer]

The robot has the `randomize` preset of its name, if there is one, whether or not it was trained with it.
An episode is healthy if it lasts ten times the horizon, and a fall is the end of one with no commands.

--sketch is for runs of `balancer_imu`. It compiles each run's sketch, which then controls changed plants, and
a robot that is knocked over, on the simulated boards of benchmarks/export/boards.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
import yaml

from benchmarks.export import boards
from benchmarks.trust.knocked_over import sketch_protects
from mempi_torch import Policy, Randomized, Simulator, load_policy
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import limited_readings
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.score import behaviour_of, score_behaviour
from mempi_torch.training.source import instantiated

PRESETS = Path(__file__).parents[2] / "conf" / "randomize"


class Guarded(Simulator):
    """Notes the step at which each episode first goes beyond a limit, and that at which it ends."""

    def __init__(self, simulator: Simulator, policy: Policy, has_motors: bool) -> None:
        for name in Simulator.__annotations__:
            setattr(self, name, getattr(simulator, name))
        self._simulator, self._has_motors = simulator, has_motors
        self._limits = limited_readings(policy.envelope, policy.interface.inputs)
        self._dwell_limits = [(k, limit) for k, limit in enumerate(policy.dwell_limits) if limit]

    def reset(self, episodes, generator):
        self.left, self.ended = torch.full((2, episodes), torch.inf)
        self._dwelt = torch.zeros(len(self._dwell_limits), 2, episodes)
        return self._noted(self._simulator.reset(episodes, generator), 0)

    def step(self, state, commands, stage, generator):
        signals = torch.cat([self._readings, commands], 1).T
        for dwelt, (k, (low, high, steps)) in zip(self._dwelt, self._dwell_limits, strict=True):
            dwelt.add_(1).mul_(torch.stack([signals[k] < low, signals[k] > high]))
            self.left[(dwelt >= steps).any(0) & (self.left > stage)] = stage
        if not self._has_motors:
            commands = torch.tensor([a.safe for a in self.actuators]).expand_as(commands)
        return self._noted(self._simulator.step(state, commands, stage, generator), stage + 1)

    def _noted(self, step, moment):
        self._readings = step.readings
        for k, sensor, low, high in self._limits:
            self.left[is_outside(step.readings[:, k], sensor, low, high) & (self.left > moment)] = moment
        if step.terminated is not None:
            self.ended[step.terminated & (self.ended > moment)] = moment
        return step


def is_outside(readings: torch.Tensor, sensor: Sensor, low: float, high: float) -> torch.Tensor:
    return (
        (readings - low) % sensor.period > high - low if sensor.wrap else (readings < low) | (readings > high)
    )


def played(policy: Policy, guarded: Guarded, horizon: int, episodes: int) -> tuple[np.ndarray, np.ndarray]:
    rollouts = Rollouts(guarded, policy.interface, horizon, 1.0, torch.device("cpu"), episodes)
    score_behaviour(rollouts, behaviour_of(policy, rollouts), episodes, torch.Generator().manual_seed(1))
    return guarded.left.numpy(), guarded.ended.numpy()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--episodes", type=int)
    parser.add_argument("--sketch", action="store_true")
    parser.add_argument("--board", default="plain", choices=["plain", *boards.AVRS], help="for the falls")
    parser.add_argument("--integer", action="store_true")
    given, has_failed = parser.parse_args(), False
    for run in given.runs:
        policy, config = load_policy(run), yaml.safe_load((run / "config.yaml").read_bytes())
        simulator, preset = instantiated(config["env"], config["name"]), PRESETS / f"{config['name']}.yaml"
        if given.sketch:
            print(run, flush=True)
            episodes = given.episodes or 125
            has_failed |= not sketch_protects(policy, simulator, episodes, given.board, given.integer)
            continue
        if preset.exists():
            settings = yaml.safe_load(preset.read_bytes())
            simulator = Randomized(
                simulator, **{key: settings[key] for key in settings.keys() - {"defaults"}}
            )
        horizon = policy.training["horizon"]
        left, ended = played(policy, Guarded(simulator, policy, True), 10 * horizon, given.episodes or 4000)
        healthy, stopped = np.isinf(ended).sum(), (np.isinf(ended) & np.isfinite(left)).sum()
        line = f"{config['name']:<18}stops {stopped} of {healthy:,} healthy episodes"
        left, ended = played(policy, Guarded(simulator, policy, False), horizon, 500)
        if (falls := np.isfinite(ended)).any():
            line += f", and {(left <= ended + 2)[falls].sum()} of {falls.sum()} falls within 2 steps"
        print(line + " (no preset)" * (not preset.exists()), flush=True)
        has_failed |= stopped * 1000 >= max(healthy, 1)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
