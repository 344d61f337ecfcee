"""Do the exports of a run's learned table give exactly the commands of `Controller`?

    python -m benchmarks.export.agreement RUN_FOLDER

On whole episodes of the run's simulator with faults in them, on random readings, and on the two float32
neighbours between which a split lies. C runs on the processors of avr.py, and needs its tools.
It also needs onnxruntime.
"""

import argparse
import runpy
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnxruntime
import torch
import yaml

from benchmarks.export import avr
from mempi_torch import Controller, Policy, Simulator, export_policy, load_policy
from mempi_torch.deploy.export.plan import STATUSES
from mempi_torch.policy.declarations.binning import Signals
from mempi_torch.policy.declarations.features import Features
from mempi_torch.training.software_in_loop import driven_returns
from mempi_torch.training.source import instantiated


class Recording(Controller):
    """One step in fifty has a reading of NaN."""

    rng = np.random.default_rng(0)

    def reset(self) -> None:
        super().reset()
        self.readings: list[list[float]] = []

    def step(self, readings):
        if self.rng.random() < 0.02:
            readings[self.rng.integers(len(readings))] = np.nan
        self.readings.append(readings)
        return super().step(readings)


def recorded(policy: Policy, simulator: Simulator, episodes: int = 5) -> avr.Episodes:
    controllers = [Recording(policy) for _ in range(episodes)]
    driven_returns(controllers, simulator, simulator.horizon, 1.0, torch.Generator().manual_seed(0))
    return [controller.readings for controller in controllers]


def on_splits(policy: Policy, episodes: avr.Episodes, pairs: int = 1000) -> avr.Episodes:
    """Episodes of one step, by bisection of one reading between two steps that lie in different cells."""
    steps, rng = torch.tensor([row for episode in episodes for row in episode]), np.random.default_rng(0)
    steps = steps[steps.isfinite().all(1)]
    features = Features(policy.interface.sensors, torch.device("cpu"))

    def cells(readings: torch.Tensor) -> torch.Tensor:
        sensed = features(Signals(policy.interface).push(readings))
        return policy.tree.find(torch.nn.functional.pad(sensed, (0, len(policy.interface.filters))))

    one, other = (steps[rng.integers(len(steps), size=pairs)] for _ in range(2))
    other = torch.where(torch.eye(steps.shape[1])[rng.integers(steps.shape[1], size=pairs)] > 0, other, one)
    for _ in range(64):
        middle = (one + other) / 2
        same = (cells(middle) == cells(one)).all(1, keepdim=True)
        one, other = torch.where(same, middle, one), torch.where(same, other, middle)
    apart = (cells(one) != cells(other)).any(1)
    return torch.cat([one[apart], other[apart]])[:, None].tolist()


def by_python(policy: Policy, episodes: avr.Episodes, folder: Path) -> list:
    controller, rows = runpy.run_path(export_policy(policy, "python", folder))["Controller"](), []
    for episode in episodes:
        controller.reset()
        for readings in episode:
            pairs = zip(policy.interface.actuators, controller.step(readings), strict=True)
            commands = [a.values[a.labels.index(c)] if a.labels else c for a, c in pairs]
            rows.append([*commands, STATUSES.index(controller.status)])
    return rows


def by_onnx(policy: Policy, episodes: avr.Episodes, folder: Path) -> list:
    session, rows = onnxruntime.InferenceSession(export_policy(policy, "onnx", folder)), []
    for episode in episodes:
        state = [np.zeros(1, np.int64)] * 2 + [np.zeros((1, session.get_inputs()[3].shape[1]), np.float32)]
        for readings in np.array(episode, np.float32):
            inputs = dict(
                zip(("readings", "stage", "memory", "history"), (readings[None], *state), strict=True)
            )
            commands, status, *state = session.run(None, inputs)
            rows.append([*commands[0], status[0]])
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    run = parser.parse_args().run
    policy, config = load_policy(run), yaml.safe_load((run / "config.yaml").read_bytes())
    driven = recorded(policy, instantiated(config["env"], config["name"]))
    trials = {
        "recorded": driven,
        "random": avr.trial_episodes(policy),
        "on a split": on_splits(policy, driven),
    }
    is_wrong = False
    for title, episodes in trials.items():
        with TemporaryDirectory() as scratch:
            given = policy, episodes, Path(scratch)
            measured = avr.measure(*given)
            found = {
                "AVR": np.column_stack([measured.commands, measured.statuses]),
                "Cortex-M": np.column_stack(avr.on_cortex_m(*given)),
                "Python": by_python(*given),
                "ONNX": by_onnx(*given),
            }
        expected = avr.expected(policy, episodes)
        wrong = {name: (np.array(rows, np.float32) != expected).any(1).sum() for name, rows in found.items()}
        counts = ", ".join(f"{name} {count}" for name, count in wrong.items())
        print(
            f"{title:<12}{len(expected):,} steps, at most {measured.cycles.max():,} cycles; unequal: {counts}"
        )
        is_wrong |= any(wrong.values())
    return int(is_wrong)


if __name__ == "__main__":
    sys.exit(main())
