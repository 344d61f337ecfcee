"""Steps per second of the torch pendulum, with ε-soft actions, binning and counting, beside Gymnasium's.

With --workers: those of Gymnasium's tasks in one process and on all cores, beside Gymnasium's own
synchronous and asynchronous vector environments.
"""

import argparse
import time
import warnings
from statistics import median

import gymnasium
import numpy as np
import psutil
import torch

from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.envs.gym.vector.break_even import PAYS_AFTER
from mempi_torch.policy_iteration.declared_bins.counting import Accumulator, count_chunk
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.learners.state_informed import StateInformed
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.simulation.rollouts import DEFAULT_BATCH
from simulators.pendulum import Pendulum


@torch.inference_mode()
def ours(learner: StateInformed, episodes: int) -> float:
    problem, began = learner.problem, time.perf_counter()
    counts = Accumulator(learner.counts)
    behaviour = Behaviour(learner.table, 0.5)
    with threads_for(problem.is_large(episodes)):  # as in training
        for chunk in problem.rollouts.chunks(behaviour, episodes, torch.Generator(), True):
            counts.add(count_chunk(chunk, learner.layout, problem.interface))
        counts.total()
    return episodes * problem.horizon / (time.perf_counter() - began)


def gymnasiums(copies: int = 64, steps: int = 400) -> float:
    envs = gymnasium.make_vec("Pendulum-v1", copies, vectorization_mode="sync")
    envs.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-2, 2, (steps, copies, 1)).astype(np.float32)
    began = time.perf_counter()
    for action in actions:
        envs.step(action)
    return copies * steps / (time.perf_counter() - began)


def gym_speed(simulator: GymSimulator, batch: int, seconds: float) -> float:
    """Random commands, and each episode restarted as it ends. Only the adapter's calls are timed."""
    generator, values = torch.Generator().manual_seed(0), torch.tensor(simulator.actuators[0].values)
    step, ages, steps, spent = simulator.reset(batch, generator), torch.zeros(batch), 0, 0.0
    while spent < seconds:
        commands = values[torch.randint(len(values), (batch, len(simulator.actuators)), generator=generator)]
        late, began = ages + 1 == simulator.horizon, time.perf_counter()
        over = simulator.step(step.state, commands, 0, generator).terminated | late
        step = simulator.restart(over, generator)
        spent, steps, ages = spent + time.perf_counter() - began, steps + batch, (ages + 1) * ~over
    return steps / spent


def vector_speed(envs: gymnasium.vector.VectorEnv, seconds: float) -> float:
    """Its own automatic reset restarts episodes, which is its fastest way."""
    steps, spent = 0, 0.0
    while spent < seconds:
        actions, began = envs.action_space.sample(), time.perf_counter()
        envs.step(actions)
        spent, steps = spent + time.perf_counter() - began, steps + envs.num_envs
    return steps / spent


def compare_workers(ids: list[str], batches: list[int]) -> None:
    """Rounds alternate, so that all meet the same load."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print("| task | batch | ours: one process | all cores | MB | Gymnasium's: sync | async | MB |")
    for id in ids:
        for batch in batches:
            pair = [GymSimulator(id, cells=256, workers=count) for count in (1, None)]
            gym_speed(pair[1], batch, 1.5 * PAYS_AFTER)
            before = family_memory()
            theirs = [
                gymnasium.make_vec(id, batch, way, disable_env_checker=True) for way in ("sync", "async")
            ]
            for envs in theirs:
                envs.reset(seed=0)
            rounds = [
                [*(gym_speed(one, batch, 0.5) for one in pair), *(vector_speed(one, 0.5) for one in theirs)]
                for _ in range(5)
            ]
            speeds = list(map(median, zip(*rounds, strict=True)))
            row = *speeds[:2], before, *speeds[2:], family_memory() - before
            print("", id, batch, *(f"{value:,.0f}" for value in row), "", sep=" | ", flush=True)
            for envs in theirs:
                envs.close()
            del pair


def family_memory() -> float:
    """Megabytes, of all this process's children. A page that they share is divided among them (Linux)."""
    return sum(child.memory_full_info().pss for child in psutil.Process().children(recursive=True)) / 1e6


def compare_pendulums() -> None:
    learner = StateInformed(Problem(Pendulum()), Settings())
    learner.step()
    rounds = [
        (gymnasiums(), ours(learner, Settings.episodes), ours(learner, DEFAULT_BATCH)) for _ in range(7)
    ]
    theirs, *own = map(median, zip(*rounds, strict=True))
    print(f"Gymnasium's synchronous vector env: {theirs:,.0f} steps/s")
    for episodes, speed in zip((Settings.episodes, DEFAULT_BATCH), own, strict=True):
        print(
            f"torch, {episodes:,} episodes at once: {speed:,.0f} steps/s, {speed / theirs:.0f} times as fast"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", action="store_true")
    parser.add_argument("--ids", nargs="+", default=["CartPole-v1", "LunarLander-v3", "Hopper-v5"])
    parser.add_argument("--batches", nargs="+", type=int, default=[41])
    arguments = parser.parse_args()
    if arguments.workers:
        compare_workers(arguments.ids, arguments.batches)
    else:
        compare_pendulums()


if __name__ == "__main__":
    main()
