"""Learn cells for Gymnasium tasks from the id alone, and score each exported policy.py in Gymnasium.

    python -m benchmarks.learning.gym_learned [--seeds 0 1 2] [--only Hopper-v5] [OVERRIDE ...]

Scores are means of 100 fresh episodes. Memory is the peak of the sum over all the run's processes (Linux).
"""

import argparse
import json
import runpy
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

import gymnasium
import numpy as np

from benchmarks.bins.gym_tasks import sampled_return
from benchmarks.training_run import ROOT

TASKS = {  # the least acceptable median, the hidden readings, and the settings beyond those and the id
    "LunarLander-v3": (250, [], ()),
    "InvertedDoublePendulum-v5": (9000, [], ()),
    "Swimmer-v5": (330, [], ()),
    "Hopper-v5": (2000, [], ()),
    "MountainCarContinuous-v0": (90, [], ("cells=256",)),
    "CartPole-v1/hidden": (490, [1, 3], ("memory=filters",)),
    "Pendulum-v1/hidden": (-165, [2], ("memory=filters",)),
    "MountainCarContinuous-v0/hidden": (90, [1], ("memory=filters",)),
    "LunarLander-v3/hidden": (240, [2, 3, 5], ("memory=filters",)),
}


def resident_bytes(pid: int) -> int:
    """Of a process and all its descendants."""
    with suppress(OSError):
        process = Path("/proc") / str(pid)
        children = [int(c) for tasks in process.glob("task/*/children") for c in tasks.read_text().split()]
        return 4096 * int((process / "statm").read_text().split()[1]) + sum(map(resident_bytes, children))
    return 0


def watched_run(folder: Path, *words: str) -> dict[str, Any]:
    command = [sys.executable, str(ROOT / "train.py"), "env=gym", *words, f"hydra.run.dir='{folder}'"]
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            peak = max(peak, resident_bytes(process.pid))
            time.sleep(0.5)
        if process.returncode:
            sys.exit(f"{' '.join(words)} failed: {process.communicate()[1]}")
    costs = {"wall_seconds": time.perf_counter() - began, "peak_bytes": peak}
    return json.loads((folder / "summary.json").read_text()) | costs


def exported_return(folder: Path, task: str, hidden: list[int]) -> float:
    env = gymnasium.wrappers.TransformObservation(
        gymnasium.make(task), lambda seen: np.delete(seen, hidden), None
    )
    return sampled_return(env, runpy.run_path(str(folder / "export" / "policy.py"))["Controller"]())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--only", nargs="+", default=list(TASKS), help="any ids")
    parser.add_argument("--keep", type=Path, help="where to leave the run folders")
    arguments = parser.parse_args()
    print("| task | seed | return | cells | bytes | steps | train_seconds | whole command, s | peak GB |")
    missed = False
    with tempfile.TemporaryDirectory() as temporary:
        for task in arguments.only:
            (target, hidden, words), returns = TASKS.get(task, (None, [], ())), []
            id, words = task.removesuffix("/hidden"), (*words, f"env.hide={hidden}")
            for seed in arguments.seeds:
                folder = (arguments.keep or Path(temporary)) / f"{task.replace('/', '_')}_{seed}"
                run = watched_run(folder, f"env.id={id}", *words, f"seed={seed}", *arguments.overrides)
                returns.append(exported_return(folder, id, hidden))
                weights = json.loads((folder / "policy.json").read_text())["weights"]
                size = sum(4 * (len(row) + 2) for row in weights) + run["cells"]
                costs = [f"{run[key]:,.0f}" for key in ("simulator_steps", "train_seconds", "wall_seconds")]
                row = task, seed, f"{returns[-1]:.1f}", run["cells"], f"{size:,}", *costs
                print("", *row, f"{run['peak_bytes'] / 1e9:.2f}", *run["warnings"], "", sep=" | ", flush=True)
            missed |= target is not None and median(returns) < target
    sys.exit("a target was missed" if missed else 0)


if __name__ == "__main__":
    main()
