"""Time to a target return in Gymnasium, beside Stable-Baselines3's SAC and PPO with RL Zoo's settings.

Everyone runs in this process, on the same cores, and is scored on reset seeds 0-99 as training goes on.
The clock excludes imports and that scoring.
"""

import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable
from math import atan2, cos, sin
from pathlib import Path
from statistics import mean, median
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import stepping
import torch
from gymnasium_score import exported_returns
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from training_run import trained

from mempi_torch import Sensor, export_policy
from mempi_torch.learners.contract import Settings
from mempi_torch.learners.problem import Problem
from mempi_torch.training.trainer import Trainer
from simulators.cartpole import CartPole
from simulators.pendulum import Pendulum

TASKS = {"Pendulum-v1": (Pendulum, -150.0), "CartPole-v1": (CartPole, 490.0)}
# The class, the copies of the env, the budget in steps, the steps between scorings, and the settings.
PEERS: dict[tuple[str, str], tuple[Any, int, int, int, dict[str, Any]]] = {
    ("Pendulum-v1", "SAC"): (SAC, 1, 20_000, 250, {"learning_rate": 1e-3}),
    ("Pendulum-v1", "PPO"): (
        *(PPO, 4, 100_000, 4096),
        {"n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4},
    ),
    ("CartPole-v1", "PPO"): (
        *(PPO, 8, 100_000, 1024),
        {"n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "gamma": 0.98, "n_epochs": 20}
        | {"learning_rate": lambda left: 1e-3 * left, "clip_range": lambda left: 0.2 * left},
    ),
}


class Outcome(NamedTuple):
    """At the first scoring that met the target; failing that, the best score and the whole budget."""

    score: float
    seconds: float
    steps: int
    policy_bytes: int


def ours(task: str, seed: int, stationary: bool = False) -> Outcome:
    build, target = TASKS[task]
    began, best = time.perf_counter(), -np.inf
    trainer = Trainer(Problem(build()), "state_informed", Settings(seed=seed, stationary=stationary))
    while best < target and not trainer.learner.finished:
        trainer.step()
        paused = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            export_policy(trainer.policy(), "python", Path(folder) / "export")
            best = max(best, mean(exported_returns(Path(folder), task)))
        began += time.perf_counter() - paused
    return Outcome(
        best, time.perf_counter() - began, trainer.learner.simulator_steps, trainer.learner.table.numel()
    )


def bin_centres(sensor: Sensor) -> Callable[[float], float]:
    edges = np.array(sensor.edges)
    low, high = sensor.wrap or (2 * edges[0] - edges[1], 2 * edges[-1] - edges[-2])
    centres = (np.r_[low, edges] + np.r_[edges, high]) / 2
    return lambda reading: centres[np.searchsorted(edges, reading, "right")]


def make(task: str, binned: bool) -> gymnasium.Env:
    """With `binned`, the usual observation, but of the centres of the bins that our table sees."""
    env, centres = gymnasium.make(task), [bin_centres(sensor) for sensor in TASKS[task][0]().sensors]

    def coarse(observation: np.ndarray) -> np.ndarray:
        if task == "CartPole-v1":
            return np.float32([centre(reading) for centre, reading in zip(centres, observation, strict=True)])
        angle = centres[0](atan2(observation[1], observation[0]))
        return np.float32([cos(angle), sin(angle), centres[1](observation[2])])

    return gymnasium.wrappers.TransformObservation(env, coarse, env.observation_space) if binned else env


class Scoring(BaseCallback):
    def __init__(self, task: str, binned: bool, interval: int) -> None:
        super().__init__()
        self.best, self.paused, self._target, self._interval = -np.inf, 0.0, TASKS[task][1], interval
        self._envs = gymnasium.vector.SyncVectorEnv([lambda: make(task, binned)] * 100)

    def _on_step(self) -> bool:
        if self.num_timesteps % self._interval:
            return True
        began = time.perf_counter()
        observations, totals, going = self._envs.reset(seed=0)[0], np.zeros(100), np.ones(100, bool)
        while going.any():
            actions = self.model.predict(observations, deterministic=True)[0]
            observations, rewards, terminated, truncated, _ = self._envs.step(actions)
            totals, going = totals + rewards * going, going & ~(terminated | truncated)
        self.best = max(self.best, totals.mean())
        self.paused += time.perf_counter() - began
        return self.best < self._target


def peer(task: str, name: str, binned: bool, seed: int) -> Outcome:
    kind, copies, budget, interval, settings = PEERS[task, name]
    scoring, began = Scoring(task, binned, interval), time.perf_counter()
    model = kind(
        "MlpPolicy", make_vec_env(lambda: make(task, binned), copies), seed=seed, device="cpu", **settings
    )
    model.learn(budget, scoring)
    policy = model.policy
    actor = (
        [policy.actor.latent_pi, policy.actor.mu]
        if name == "SAC"
        else [policy.mlp_extractor.policy_net, policy.action_net]
    )
    size = sum(4 * weights.numel() for part in actor for weights in part.parameters())
    return Outcome(scoring.best, time.perf_counter() - began - scoring.paused, model.num_timesteps, size)


def report(task: str, label: str, outcomes: list[Outcome], own_seconds: float | None = None) -> float:
    score, seconds, steps, size = map(median, zip(*outcomes, strict=True))
    reached = sum(outcome.score >= TASKS[task][1] for outcome in outcomes)
    ratio = seconds / (own_seconds or seconds)
    print(
        f"| {task} | {label} | {reached} of {len(outcomes)} | {score:.1f} | {seconds:.2f} | {ratio:.1f} | "
        f"{steps:,.0f} | {size:,.0f} |",
        flush=True,
    )
    return seconds


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--binned-seeds", type=int, default=1, help="these runs often use their whole budget")
    arguments = parser.parse_args()
    seeds, times = range(arguments.seeds), {}
    print(f"Medians over seeds, on {torch.get_num_threads()} threads.\n")
    print("| task | learner | on target | return | seconds | times ours | simulator steps | policy bytes |")
    print("| --- " * 8 + "|")
    for task in TASKS:
        own = report(task, "ours", [ours(task, seed) for seed in seeds])
        report(task, "ours, stationary", [ours(task, seed, stationary=True) for seed in seeds], own)
        for name in (name for other, name in PEERS if other == task):
            times[task, name] = report(task, name, [peer(task, name, False, seed) for seed in seeds], own)
            if arguments.binned_seeds:
                binned = [peer(task, name, True, seed) for seed in range(arguments.binned_seeds)]
                report(task, f"{name}, binned", binned, own)
    with tempfile.TemporaryDirectory() as folder:
        runs = [trained(Path(folder) / str(seed), f"seed={seed}") for seed in seeds]
    seconds, peak = median(run["train_seconds"] for run in runs), max(run["peak_bytes"] for run in runs)
    share = times["Pendulum-v1", "SAC"] / seconds
    print(f"\nThe whole default run: {seconds:.2f} s, 1/{share:.0f} of SAC's time; {peak / 1e9:.2f} GB")
    stepping.main()


if __name__ == "__main__":
    main()
