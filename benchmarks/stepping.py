"""Steps per second of the torch pendulum, with ε-soft actions, binning and counting, beside Gymnasium's.

With --workers: those of Gymnasium's tasks in one process and on all cores.
"""

import argparse
import time
import warnings
from statistics import median

import gymnasium
import numpy as np
import psutil
import torch

from mempi_torch.counts.counting import Accumulator, count_chunk
from mempi_torch.gym.payoff import PAYS_AFTER
from mempi_torch.gym.simulator import GymSimulator
from mempi_torch.learners.contract import Settings
from mempi_torch.learners.problem import Problem
from mempi_torch.learners.state_informed import StateInformed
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


def compare_workers(ids: list[str], batches: list[int]) -> None:
    """Rounds alternate, so that both meet the same load."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print("| task | batch | one process | all cores | ratio | MB |")
    for id in ids:
        for batch in batches:
            pair = [GymSimulator(id, cells=256, workers=count) for count in (1, None)]
            gym_speed(pair[1], batch, 1.5 * PAYS_AFTER)
            rounds = [[gym_speed(simulator, batch, 0.5) for simulator in pair] for _ in range(5)]
            alone, shared = map(median, zip(*rounds, strict=True))
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            memory = sum(process.memory_info().rss for process in family) / 1e6
            print(f"| {id} | {batch} | {alone:,.0f} | {shared:,.0f} | {shared / alone:.2f} | {memory:,.0f} |")
            del pair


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
    parser.add_argument("--batches", nargs="+", type=int, default=[16, 256])
    arguments = parser.parse_args()
    if arguments.workers:
        compare_workers(arguments.ids, arguments.batches)
    else:
        compare_pendulums()


if __name__ == "__main__":
    main()
