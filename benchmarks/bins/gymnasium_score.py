"""Scoring controllers in Gymnasium's own Pendulum-v1 and CartPole-v1."""

import runpy
from collections.abc import Iterable
from math import atan2
from pathlib import Path

import gymnasium


def exported_returns(
    run: Path, task: str, seeds: Iterable[int] = range(100), steps: int | None = None, readings: int = 4
) -> list[float]:
    """One return for each reset seed, under the run's policy.py, which gets the first `readings` values."""
    controller = runpy.run_path(str(run / "export" / "policy.py"))["Controller"]()
    env, returns = gymnasium.make(task, max_episode_steps=steps), []
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        controller.reset()
        total, over = 0.0, False
        while not over:
            if task == "Pendulum-v1":
                cosine, sine, speed = observation.tolist()
                action = list(controller.step([atan2(sine, cosine), speed][:readings]))
            else:
                action = int(controller.step(observation.tolist())[0] > 0)
            observation, reward, terminated, truncated, _ = env.step(action)
            total, over = total + float(reward), terminated or truncated
        returns.append(total)
    return returns
