"""Train the shipped Gymnasium configs, and score each exported policy.py on Gymnasium's own environment.

    python -m benchmarks.bins.gym_tasks [--seeds 3] [--only acrobot taxi] [--by-id]

FrozenLake and Taxi are scored exactly, from their tables; the others on 100 fresh episodes. The CPU time
is that of the whole `train.py` process, with its imports, final evaluation and exports.
"""

import argparse
import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from benchmarks.training_run import trained

EPISODES = 100
FROZENLAKE_GAP = 0.02
TASKS = {  # the id and the least acceptable return
    "frozenlake": ("FrozenLake-v1", None),
    "taxi": ("Taxi-v4", None),
    "mountaincar": ("MountainCar-v0", -115),
    "acrobot": ("Acrobot-v1", -100),
    "inverted_pendulum": ("InvertedPendulum-v5", 950),
}


def sampled_return(env: gymnasium.Env, controller: Any) -> float:
    total = 0.0
    for seed in range(EPISODES):
        observation, ended = env.reset(seed=seed)[0], False
        controller.reset()
        while not ended:
            commands = controller.step(np.atleast_1d(observation).tolist())
            discrete = isinstance(env.action_space, gymnasium.spaces.Discrete)
            observation, reward, terminated, truncated, _ = env.step(
                int(commands[0]) if discrete else np.array(commands, dtype=np.float32)
            )
            total, ended = total + float(reward), terminated or truncated
    return total / EPISODES


def exact_returns(env: Any, controller: Any) -> tuple[float, float]:
    """The controller's return and the optimum, by backward induction over a toy-text environment's P."""
    table, horizon = env.unwrapped.P, env.spec.max_episode_steps
    states, actions = len(table), len(table[0])
    moves, rewards = np.zeros((states, actions, states)), np.zeros((states, actions))
    for state, action in np.ndindex(states, actions):
        for chance, following, reward, terminated in table[state][action]:
            moves[state, action, following] += chance * (not terminated)
            rewards[state, action] += chance * reward
    rules = np.zeros((horizon, states), dtype=int)
    for state in range(states):  # the controller has no memory, so one reading can be repeated
        controller.reset()
        rules[:, state] = [controller.step([state])[0] for _ in range(horizon)]
    own, best = np.zeros(states), np.zeros(states)
    for rule in rules[::-1]:
        own, best = (rewards + moves @ own)[np.arange(states), rule], (rewards + moves @ best).max(1)
    start = env.unwrapped.initial_state_distrib
    return float(start @ own), float(start @ best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--by-id", action="store_true", help="train with env=gym env.id=... instead")
    arguments = parser.parse_args()
    print(f"{'env':<18}{'seed':>5}{'return':>10}{'target':>9}{'optimum':>9}{'CPU s':>7}{'steps':>10}")
    missed = False
    for name in arguments.only:
        id, target = TASKS[name]
        overrides = ["env=gym", f"env.id={id}"] if arguments.by_id else [f"env={name}"]
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as temporary:
                folder = Path(temporary)
                summary = trained(folder, *overrides, f"seed={seed}")
                seconds, steps = summary["cpu_seconds"], summary["simulator_steps"]
                controller = runpy.run_path(str(folder / "export" / "policy.py"))["Controller"]()
            env, optimum = gymnasium.make(id), None
            if hasattr(env.unwrapped, "P"):
                value, optimum = exact_returns(env, controller)
            else:
                value = sampled_return(env, controller)
            least = optimum - FROZENLAKE_GAP if name == "frozenlake" else target
            missed |= least is not None and value < least
            marks = "".join(f"{'-':>9}" if x is None else f"{x:>9.4g}" for x in (least, optimum))
            print(f"{name:<18}{seed:>5}{value:>10.4g}{marks}{seconds:>7.0f}{steps:>10,}", flush=True)
    sys.exit("a target was missed" if missed else 0)


if __name__ == "__main__":
    main()
