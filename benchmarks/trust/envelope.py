"""How often does a run's envelope stop a healthy robot, and how soon does it stop one that fails?

    python -m benchmarks.trust.envelope RUN_FOLDER... [--episodes 4000]

The robot has the `randomize` preset of its name, if there is one, whether or not it was trained with it.
An episode is healthy if it lasts ten times the horizon, and a fall is the end of one with no commands.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
import yaml

from mempi_torch import Policy, Randomized, Simulator, load_policy
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import limited_readings
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.score import behaviour_of, score_behaviour
from mempi_torch.training.source import instantiated

PRESETS = Path(__file__).parents[2] / "conf" / "randomize"


class Guarded(Simulator):
    """Notes the step at which each episode first leaves the envelope, and that at which it ends."""

    def __init__(self, simulator: Simulator, policy: Policy, has_motors: bool) -> None:
        for name in Simulator.__annotations__:
            setattr(self, name, getattr(simulator, name))
        self._simulator, self._has_motors = simulator, has_motors
        self._limits = limited_readings(policy.envelope, policy.interface.inputs)

    def reset(self, episodes, generator):
        self.left, self.ended = torch.full((2, episodes), torch.inf)
        return self._noted(self._simulator.reset(episodes, generator), 0)

    def step(self, state, commands, stage, generator):
        if not self._has_motors:
            commands = torch.tensor([a.safe for a in self.actuators]).expand_as(commands)
        return self._noted(self._simulator.step(state, commands, stage, generator), stage + 1)

    def _noted(self, step, moment):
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
    parser.add_argument("--episodes", type=int, default=4000)
    given, stops_too_many = parser.parse_args(), False
    for run in given.runs:
        policy, config = load_policy(run), yaml.safe_load((run / "config.yaml").read_bytes())
        simulator, preset = instantiated(config["env"], config["name"]), PRESETS / f"{config['name']}.yaml"
        if preset.exists():
            settings = yaml.safe_load(preset.read_bytes())
            simulator = Randomized(
                simulator, **{key: settings[key] for key in settings.keys() - {"defaults"}}
            )
        horizon = policy.training["horizon"]
        left, ended = played(policy, Guarded(simulator, policy, True), 10 * horizon, given.episodes)
        healthy, stopped = np.isinf(ended).sum(), (np.isinf(ended) & np.isfinite(left)).sum()
        line = f"{config['name']:<18}stops {stopped} of {healthy:,} healthy episodes"
        left, ended = played(policy, Guarded(simulator, policy, False), horizon, 500)
        if (falls := np.isfinite(ended)).any():
            line += f", and {(left <= ended + 2)[falls].sum()} of {falls.sum()} falls within 2 steps"
        print(line + " (no preset)" * (not preset.exists()), flush=True)
        stops_too_many |= stopped * 1000 >= max(healthy, 1)
    return int(stops_too_many)


if __name__ == "__main__":
    sys.exit(main())
