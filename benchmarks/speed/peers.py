"""Time to a return of -150 on the pendulum, beside RLtools, a batched PPO and Stable-Baselines3.

    make benchmarks

Everyone has one thread, and is scored as training goes on, with the clock stopped, on the same 4,000 starts
of Gymnasium's Pendulum-v1. Needs what avr.py does.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterable
from functools import cache, partial
from math import inf
from pathlib import Path
from statistics import median
from typing import NamedTuple

import gymnasium
import numpy as np
import torch
from stable_baselines3 import SAC
from torch import Tensor

from benchmarks.export import avr
from benchmarks.learning import batched_ppo
from benchmarks.speed.first_table import time_to_target
from benchmarks.speed.network_cost import Layers, network_cost
from benchmarks.training_run import trained
from mempi_torch import Policy, Step
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation.score import score_policy
from simulators.pendulum import Pendulum

TARGET, FRESH = -150.0, range(10_000, 14_000)
SHARE = 0.25  # of the fastest RLtools' time, for the stationary table
# The fastest of the settings that were tried, on three seeds each.
TUNED = {"OPTIMIZER_ALPHA": 0.008, "CRITIC_POLYAK": 0.97, "GAMMA": 0.97}
TUNED |= {"ACTOR_HIDDEN_DIM": 32, "CRITIC_HIDDEN_DIM": 32, "ACTOR_BATCH_SIZE": 64, "CRITIC_BATCH_SIZE": 64}
HERE = Path(__file__).parent
Act = Callable[[Tensor], Tensor]  # states [B, 2] to torques [B, 1]


class Outcome(NamedTuple):
    """At the first scoring that met the target; seconds is inf if none did.

    extras: gives the whole command's seconds, the flash bytes and the cycles of a step.
    """

    score: float
    seconds: float
    steps: int
    extras: Callable[[], tuple[float, int, float | None]]


@cache
def fresh_starts() -> Tensor:
    env = gymnasium.make("Pendulum-v1").unwrapped
    return torch.tensor(np.array([(env.reset(seed=seed), env.state)[1] for seed in FRESH])).float()


class FreshPendulum(Pendulum):
    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        return Step(fresh_starts()[:episodes], fresh_starts()[:episodes])


@torch.no_grad()
def fresh_return(act: Act, episodes: int = len(FRESH)) -> float:
    simulator, state, total = Pendulum(), fresh_starts()[:episodes], 0.0
    for stage in range(simulator.horizon):
        step = simulator.step(state, act(state), stage, torch.Generator())
        state, total = step.state, total + float(step.reward.mean())
    return total


def first_on_target(checkpoints: Iterable[tuple[float, int, Act]]) -> tuple[float, float, int]:
    """(score, seconds, steps). A hundred episodes rule out the hopeless."""
    best = -inf
    for seconds, steps, act in checkpoints:
        if fresh_return(act, 100) > TARGET - 60 and (best := max(best, fresh_return(act))) >= TARGET:
            return best, seconds, steps
    return best, inf, steps


def squashed(layers: Layers, state: Tensor) -> Tensor:
    """The mean action of a SAC actor."""
    x = torch.stack([state[:, 0].cos(), state[:, 0].sin(), state[:, 1]], 1)
    for depth, (matrix, bias) in enumerate(layers):
        x = torch.addmm(torch.as_tensor(bias), x.relu() if depth else x, torch.as_tensor(matrix).T)
    return 2 * x[:, :1].tanh()


def layers_of(*modules: torch.nn.Module) -> Layers:
    linear = [part for module in modules for part in module.modules() if isinstance(part, torch.nn.Linear)]
    return [(part.weight.detach().numpy(), part.bias.detach().numpy()) for part in linear]


def wall_seconds(*command: str | Path, **variables: str) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | variables)
    return time.perf_counter() - began


def ours(stationary: bool, seed: int) -> Outcome:
    def score(policy: Policy) -> float:
        return score_policy(Problem(FreshPendulum()).rollouts, policy, len(FRESH), torch.Generator()).mean

    def extras() -> tuple[float, int, float | None]:
        with tempfile.TemporaryDirectory() as folder:
            words = f"seed={seed}", f"stationary={stationary}", f"iterations={found.iterations}"
            whole, source = trained(Path(folder) / "run", *words)["wall_seconds"], Rounded(found.policy)
            measured = avr.measure(source, avr.trial_episodes(source, 210), Path(folder))
        return whole, measured.flash_bytes, float(np.median(measured.cycles))

    found = time_to_target(Pendulum(), score, TARGET, seed=seed, stationary=stationary)
    return Outcome(*found[:3], extras)


def rltools(python: Path, settings: dict[str, float], seed: int) -> Outcome:
    def run(folder: str, steps: int, **variables: str) -> float:
        words = f"--seed={seed}", f"--steps={steps}", f"--settings={json.dumps(settings)}"
        name = f"--name={'tuned' if settings else 'pendulum'}"
        return wall_seconds(python, HERE / "rltools_run.py", f"{folder}/out.npz", *words, name, **variables)

    def extras() -> tuple[float, int, float | None]:
        with tempfile.TemporaryDirectory() as folder:  # where nothing is compiled yet
            return run(folder, found[2], TMPDIR=folder), *network_cost(actors[-1])

    with tempfile.TemporaryDirectory() as folder:
        run(folder, 14_000)
        stored = dict(np.load(f"{folder}/out.npz"))
    probe, answer, (seconds, steps, *parts) = stored.pop("probe"), stored.pop("answer"), stored.values()
    actors = [
        [(matrix.reshape(len(bias), -1), bias) for matrix, bias in zip(row[::2], row[1::2], strict=True)]
        for row in zip(*parts, strict=True)
    ]
    state = torch.tensor([[np.arctan2(probe[1], probe[0]), probe[2]]])
    np.testing.assert_allclose(squashed(actors[-1], state)[0] / 2, answer, atol=1e-4)
    found = first_on_target(zip(seconds, steps, (partial(squashed, actor) for actor in actors), strict=True))
    return Outcome(*found, extras)


def ppo(seed: int) -> Outcome:
    actors = []

    def checkpoints() -> Iterable[tuple[float, int, Act]]:
        for seconds, robot, actor in batched_ppo.ppo_updates(Pendulum(), seed, 100):
            actors.append(actor)

            def act(state: Tensor, robot: batched_ppo.Robot = robot) -> Tensor:
                return robot.commands(actors[-1](robot.inputs(state, state)).argmax(1, keepdim=True))

            yield seconds, len(actors) * batched_ppo.EPISODES * batched_ppo.STEPS, act

    found, start = first_on_target(checkpoints()), (sys.executable, "-m", "benchmarks.learning.batched_ppo")
    return Outcome(*found, lambda: (wall_seconds(*start) + found[1], *network_cost(layers_of(actors[-1]))))


def sb3(seed: int) -> Outcome:
    """SAC with RL Baselines3 Zoo's settings."""
    model = SAC("MlpPolicy", "Pendulum-v1", learning_rate=1e-3, seed=seed, device="cpu")
    layers = layers_of(model.actor.latent_pi, model.actor.mu)  # views, which follow the training

    def checkpoints(seconds: float = 0.0) -> Iterable[tuple[float, int, Act]]:
        while model.num_timesteps < 20_000:
            began = time.perf_counter()
            model.learn(250, reset_num_timesteps=False)
            seconds += time.perf_counter() - began
            yield seconds, model.num_timesteps, partial(squashed, layers)

    found, start = first_on_target(checkpoints()), (sys.executable, "-c", "import stable_baselines3")
    return Outcome(*found, lambda: (wall_seconds(*start) + found[1], *network_cost(layers)))


def main() -> None:
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", type=Path, help="an interpreter that can import rltools")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sb3-seeds", type=int, default=3, help="each takes a minute or two")
    given = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    learners = {
        "ours, stationary": partial(ours, True),
        "ours, a row for each stage": partial(ours, False),
        "RLtools SAC, its defaults": partial(rltools, given.python, {}),
        "RLtools SAC, tuned": partial(rltools, given.python, TUNED),
        "batched PPO": ppo,
    }
    outcomes = {name: [] for name in learners}
    for seed in range(given.seeds):  # in turn, so that all meet the same load
        for name, learner in learners.items():
            outcomes[name].append(learner(seed))
    if given.sb3_seeds:
        outcomes["Stable-Baselines3 SAC"] = [sb3(seed) for seed in range(given.sb3_seeds)]
    times = {name: median(run.seconds for run in runs) for name, runs in outcomes.items()}
    print("| learner | on target | return | seconds | times ours | whole command | steps | flash | cycles |")
    for name, runs in outcomes.items():
        reached = f"{sum(run.seconds < inf for run in runs)} of {len(runs)}"
        whole, flash, cycles = sorted(runs, key=lambda run: run.seconds)[(len(runs) - 1) // 2].extras()
        ratio, steps = times[name] / times["ours, stationary"], median(run.steps for run in runs)
        row = f"{median(run.score for run in runs):.1f}", f"{times[name]:.2f}", f"{ratio:.1f}", f"{whole:.1f}"
        sizes = f"{steps:,.0f}", f"{flash:,}", "does not fit" if cycles is None else f"{cycles:,.0f}"
        print("", name, reached, *row, *sizes, "", sep=" | ", flush=True)
    fastest = min(seconds for name, seconds in times.items() if name.startswith("RLtools"))
    sys.exit("the target was missed" if times["ours, stationary"] > SHARE * fastest else 0)


if __name__ == "__main__":
    main()
