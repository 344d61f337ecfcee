"""How time and memory grow with the episodes, the horizon, the states and the length of a log."""

import tempfile
from itertools import count
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.training_run import ROOT, trained


def write_log(path: Path, rows: int) -> str:
    """Episodes of 20 steps on a ring of 200 states, seen through 20 observations."""
    random = np.random.default_rng(0)
    actions = random.integers(3, size=(rows // 20, 20))
    moves = actions - 1 + random.integers(-1, 2, actions.shape)
    states = (random.integers(200, size=(len(actions), 1)) + moves.cumsum(1) - moves) % 200
    columns = [*np.indices(actions.shape), states, states // 10, actions, -abs(states - 100)]
    header = "episode,step,state,observation,action,reward"
    np.savetxt(path, np.stack(columns, -1).reshape(-1, 6), "%d", ",", header=header, comments="")
    return f"env=log env.path={path}"


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folders = (Path(name) / str(k) for k in count())

        def measured(words: str) -> tuple[float, float]:
            runs = [trained(next(folders), *words.split()) for _ in range(3)]
            seconds = median(run["train_seconds"] + run["load_seconds"] for run in runs)
            return seconds, max(run["peak_bytes"] for run in runs) / 1e9

        logs = [write_log(Path(name) / f"{rows}.csv", rows) for rows in (10**5, 10**6)]
        print("| ten times the | seconds | ratio | peak GB | ratio |\n| --- | --- | --- | --- | --- |")
        for what, small, large in (
            ("episodes, from 2,000", "iterations=2 episodes=2000", "iterations=2 episodes=20000"),
            ("episodes, from 20,000", "iterations=2 episodes=20000", "iterations=2 episodes=200000"),
            ("horizon, from 200", "iterations=2 horizon=200", "iterations=2 horizon=2000"),
            ("rows of a log, from 100,000", *logs),
        ):
            (t0, m0), (t1, m1) = measured(small), measured(large)
            print(
                f"| {what} | {t0:.2f} to {t1:.2f} | {t1 / t0:.1f} | {m0:.2f} to {m1:.2f} | {m1 / m0:.2f} |",
                flush=True,
            )
        run = trained(
            next(folders), "--config-dir", str(ROOT / "benchmarks" / "speed" / "million"), "env=million"
        )
        print(
            f"\nA million states: {run['train_seconds']:.0f} s, {run['peak_bytes'] / 1e9:.2f} GB, "
            f"{run['simulator_steps']:,} steps, return {run['return']:.2f}"
        )


if __name__ == "__main__":
    main()
