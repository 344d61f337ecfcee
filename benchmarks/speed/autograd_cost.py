"""What a run of learned cells would cost with torch's autograd and Adam in place of the written-out gradient.

    python -m benchmarks.speed.autograd_cost

A gradient step is timed both ways, in turn. The difference, times the steps of a default run, and the imports
that torch.optim needs, are set against that run's CPU time.
"""

import time
from unittest.mock import patch

import torch

from mempi_torch import Memory
from mempi_torch.learned_cells.learner import LearnedCells
from mempi_torch.learned_cells.networks import mlp
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from simulators.balancer_imu import BalancerImu
from simulators.quadrotor import Quadrotor

REPEATS = 300


def step_seconds(inputs: int, minibatch: int) -> tuple[float, float]:
    """Of one gradient step: ours, and torch's with its fused Adam."""
    x, slope = torch.randn(inputs, minibatch), torch.randn(1, minibatch) / minibatch
    ours, layers = mlp.Network(inputs, 1, 0.1, torch.Generator()), torch.nn
    theirs = layers.Sequential(
        layers.Linear(inputs, mlp.WIDTH),
        layers.ReLU(True),
        layers.Linear(mlp.WIDTH, mlp.WIDTH),
        layers.ReLU(True),
        layers.Linear(mlp.WIDTH, 1),
    )
    adam, rows, seconds = (
        torch.optim.Adam(theirs.parameters(), 1e-6, fused=True),
        x.T.contiguous(),
        [0.0, 0.0],
    )
    for _ in range(REPEATS):
        began = time.process_time()
        with torch.inference_mode():
            ours(x)
            ours.descend(slope, 1e-6)
        middle = time.process_time()
        adam.zero_grad()
        theirs(rows).backward(slope.T)
        adam.step()
        seconds = [seconds[0] + middle - began, seconds[1] + time.process_time() - middle]
    return seconds[0] / REPEATS, seconds[1] / REPEATS


def main() -> None:
    torch.set_num_threads(1)
    began = time.process_time()
    torch.optim.Adam([torch.zeros(1, requires_grad=True)])
    imports = time.process_time() - began
    print(f"torch.optim's first use imports for {imports:.2f} CPU s")
    print("| robot | CPU s | gradient steps | torch's step over ours | a run would be longer by |")
    for robot, memory in ((Quadrotor, "none"), (BalancerImu, "filters")):
        learner, began = (
            LearnedCells(Problem(robot(), memory=Memory(memory)), Settings()),
            time.process_time(),
        )
        with patch.object(mlp.Network, "descend", autospec=True, side_effect=mlp.Network.descend) as descend:
            while not learner.finished:
                learner.step()
        run, steps = time.process_time() - began, descend.call_count
        ours, theirs = step_seconds(len(learner.experience.can.input_names), learner.config.minibatch)
        extra = (imports + steps * (theirs - ours)) / run
        print(f"| {robot.__name__} | {run:.1f} | {steps} | {theirs / ours:.2f} | {extra:.0%} |")


if __name__ == "__main__":
    main()
