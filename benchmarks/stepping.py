"""Steps per second of the torch pendulum, with ε-soft actions, binning and counting, beside Gymnasium's."""

import time
from statistics import median

import gymnasium
import numpy as np
import torch

from mempi_torch.counts.counting import Accumulator, count_chunk
from mempi_torch.learners.contract import Settings
from mempi_torch.learners.problem import Problem
from mempi_torch.learners.state_informed import StateInformed
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.simulation.rollouts import DEFAULT_BATCH
from mempi_torch.threads import threads_for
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


def main() -> None:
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


if __name__ == "__main__":
    main()
