"""Algorithm 1 beside a straightforward vectorised NumPy transcription of it, on the paper's largest model.

    python -m benchmarks.exact.sweep_speed [--size S A O T] [--repeats N]

Both sides start from the generated model and end with the return in float64. They take turns, and the
medians are compared. Peak memory, generation included, is measured in a process of its own.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
import psutil
import torch

from mempi_torch.models.model import Model
from mempi_torch.models.random import random_model
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.search.rounds import search
from mempi_torch.runtime.capacity import format_bytes


def library_algorithm_1(model: Model) -> float:
    *_, result = search(exact_dynamics(model), effort=0)
    return result.value


def numpy_algorithm_1(model: Model) -> float:
    """The paper's listing, line by line. Each evaluation step is one BLAS product with P."""
    assert model.terminal is not None
    states, actions, horizon = model.state_count, model.action_count, model.horizon
    p = model.transitions.numpy().reshape(states * actions, states)
    q, r = model.observations.numpy(), model.rewards.numpy()
    policy = np.zeros((horizon, q.shape[1]), dtype=int)
    mu, big_q = np.empty((horizon, states)), np.empty((horizon, states, actions))
    mu[0] = model.start.numpy()

    def values(t: int) -> np.ndarray:
        return (q * big_q[t][:, policy[t]]).sum(1)

    def back_up(t: int, following: np.ndarray) -> None:
        big_q[t] = r[t] + (p @ following).reshape(states, actions)

    def improve(t: int) -> None:
        joint = mu[t][:, None] * q
        policy[t] = ((joint / joint.sum(0)).T @ big_q[t]).argmax(1)

    back_up(horizon - 1, model.terminal.numpy())
    for t in range(horizon - 1, 0, -1):
        back_up(t - 1, values(t))
    previous, value = -np.inf, mu[0] @ values(0)
    while value != previous:
        for t in range(horizon - 1):
            improve(t)
            mu[t + 1] = ((mu[t][:, None] * q) @ np.eye(actions)[policy[t]]).ravel() @ p
        for t in range(horizon - 1, 0, -1):
            improve(t)
            back_up(t - 1, values(t))
        previous, value = value, mu[0] @ values(0)
    return float(value)


def timed(solve: Callable[[Model], float], model: Model) -> tuple[float, float, float]:
    """Seconds, CPU seconds and the return."""
    began, cpu_began = time.perf_counter(), time.process_time()
    value = solve(model)
    return time.perf_counter() - began, time.process_time() - cpu_began, value


def compare_speed(model: Model, repeats: int) -> None:
    solvers = {"NumPy": numpy_algorithm_1, "mempi-torch": library_algorithm_1}
    turns = [[timed(solve, model) for solve in solvers.values()] for _ in range(repeats)]
    medians = [[statistics.median(x) for x in zip(*runs, strict=True)] for runs in zip(*turns, strict=True)]
    print(f"{f'threads: {torch.get_num_threads()}':14}{'seconds':>9}{'CPU seconds':>13}{'return':>16}")
    for name, (seconds, cpu_seconds, value) in zip(solvers, medians, strict=True):
        print(f"{name:14}{seconds:9.3f}{cpu_seconds:13.3f}{value:16.9f}")
    theirs, ours = medians
    print(f"speed-up {theirs[0] / ours[0]:.2f} (in CPU time {theirs[1] / ours[1]:.2f})")
    print(f"the returns differ by {abs(theirs[2] - ours[2]):.1e}")


def report_memory(size: list[int]) -> None:
    interpreter = psutil.Process().memory_info().rss
    model = random_model(*size)
    library_algorithm_1(model)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    own = model.transitions.nbytes + model.observations.nbytes + model.rewards.nbytes
    print(
        f"peak memory {format_bytes(peak)}: the interpreter's {format_bytes(interpreter)} plus "
        f"{(peak - interpreter) / own:.2f} times the model's {format_bytes(own)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, nargs=4, default=[500, 100, 100, 50], metavar=tuple("SAOT"))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--memory", action="store_true", help="only measure this process's peak memory")
    arguments = parser.parse_args()
    if arguments.memory:
        report_memory(arguments.size)
        return
    # First, because a child's peak starts from the size of its parent.
    subprocess.run([sys.executable, __file__, "--memory", "--size", *map(str, arguments.size)], check=True)
    compare_speed(random_model(*arguments.size), arguments.repeats)


if __name__ == "__main__":
    main()
