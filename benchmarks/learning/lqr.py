"""A learned table beside a tuned LQR, on the two-wheeled balancer, whose sensors give its state.

    python -m benchmarks.learning.lqr [RUN_FOLDER ...]

The LQR is designed on the simulator's own linearisation, and its weights are the best of a grid by the same
reward. It reads the same noisy sensors, and knows the driver's lagging voltage, which follows from its own
commands. Without folders, three tables are trained with the default settings.
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from torch import Tensor

from benchmarks.learning.batched_ppo import FRESH_EPISODES, FRESH_SEED
from mempi_torch import Policy, Step, load_policy, train
from mempi_torch.policy.declarations.features import Features
from simulators.balancer import Balancer

Law = Callable[[Step], Tensor]
ROBOT, HEAVY = Balancer(), Balancer(body_mass=0.9, motor_lag=0.04)
VOLTAGES = torch.tensor(ROBOT.actuators[0].values)


def gain_for(position: float, tilt: float, speed: float) -> Tensor:
    """K for Q = diag(position, tilt, speed, 0, 0) and R = 1."""
    rest = torch.zeros(1, 5, dtype=torch.float64), torch.zeros(1, 1, dtype=torch.float64)
    slopes = torch.autograd.functional.jacobian(
        lambda x, u: ROBOT.step(x, u, 0, torch.Generator()).state, rest
    )
    a, b = (slope[0, :, 0].numpy() for slope in slopes)
    p = solve_discrete_are(a, b, np.diag([position, tilt, speed, 0, 0]), np.eye(1))
    return torch.from_numpy(np.linalg.solve(1 + b.T @ p @ b, b.T @ p @ a)).float()[0]


def lqr(gain: Tensor, step: Step) -> Tensor:
    return (-torch.cat([step.readings, step.state[:, 4:]], 1) @ gain).clamp(VOLTAGES.min(), VOLTAGES.max())


def rounded_lqr(gain: Tensor, step: Step) -> Tensor:
    return VOLTAGES[(lqr(gain, step)[:, None] - VOLTAGES).abs().argmin(1)]


def table(policy: Policy) -> Law:
    features = Features(policy.interface.sensors, torch.device("cpu"))
    return lambda step: VOLTAGES[policy.table[0][policy.tree.find(features(step.readings.T))[:, 0]]]


@torch.inference_mode()
def measured(law: Law, robot: Balancer, episodes: int, seed: int) -> tuple[float, float, float, float]:
    """The return, the share that falls, and of the others' last third the RMS volts and RMS distance."""
    generator = torch.Generator().manual_seed(seed)
    step, returns, late = robot.reset(episodes, generator), torch.zeros(episodes), []
    alive = returns == 0
    for stage in range(robot.horizon):
        volts = law(step)
        step = robot.step(step.state, volts[:, None], stage, generator)
        returns, alive = returns + step.reward.where(alive, 0), alive & ~step.terminated
        late += [torch.stack([volts, step.state[:, 0]])] * (3 * stage >= 2 * robot.horizon)
    sizes = torch.stack(late)[..., alive].square().mean((0, 2)).sqrt().tolist()
    return float(returns.mean()), 1 - float(alive.float().mean()), *sizes


def main() -> None:
    torch.set_num_threads(1)
    grid, laws = list(product((1e2, 1e3, 1e4, 1e5), (1e1, 1e2, 1e3, 1e4), (0, 1e2))), {}
    for name, law, robots in (
        ("LQR", lqr, [ROBOT]),
        ("LQR rounded to the table's voltages", rounded_lqr, [ROBOT]),
        ("LQR tuned on both plants", lqr, [ROBOT, HEAVY]),
    ):
        scores = [sum(measured(partial(law, gain_for(*q)), r, 200, 0)[0] for r in robots) for q in grid]
        best = grid[int(np.argmax(scores))]
        laws[f"{name}, Q = {best}"] = partial(law, gain_for(*best))
    policies = list(map(load_policy, sys.argv[1:])) or [
        train(ROBOT, seed=seed, robust=0).policy for seed in range(3)
    ]
    laws |= {f"table {k}, {policy.tree.cells} cells": table(policy) for k, policy in enumerate(policies)}
    print("| controller | return | falls | RMS volts | RMS mm | return, heavier and slower | falls |")
    for name, law in laws.items():
        (earned, falls, volts, off), shifted = (
            measured(law, r, FRESH_EPISODES, FRESH_SEED) for r in (ROBOT, HEAVY)
        )
        row = f"{earned:.1f}", f"{falls:.1%}", f"{volts:.2f}", f"{1000 * off:.1f}"
        print("", name, *row, f"{shifted[0]:.1f}", f"{shifted[1]:.1%}", "", sep=" | ")


if __name__ == "__main__":
    main()
