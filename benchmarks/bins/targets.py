"""The shipped pendulum and cart-pole configs, scored in Gymnasium's own environments on seeds 0-99."""

import tempfile
from argparse import ArgumentParser
from itertools import product
from pathlib import Path
from statistics import mean, median

from benchmarks.bins.gymnasium_score import exported_returns
from benchmarks.training_run import ROOT, trained

# The settings, the task, its length in steps, and how many readings the controller gets.
CASES = [
    ("env=pendulum epsilon=0.5", "Pendulum-v1", 200, 2),
    ("env=pendulum stationary=true", "Pendulum-v1", 200, 2),
    ("env=pendulum_encoder", "Pendulum-v1", 200, 1),
    ("env=pendulum_encoder memory=none", "Pendulum-v1", 200, 1),
    ("env=cartpole", "CartPole-v1", 500, 4),
    ("env=cartpole stationary=true", "CartPole-v1", 5000, 4),
]


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5), help="training seeds")
    parser.add_argument("--only", default="", help="the cases whose settings contain this")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also run another version, in turn")
    arguments = parser.parse_args()
    roots = {"this": ROOT} | ({"other": arguments.against} if arguments.against else {})
    print("| settings | version | return for each seed | train_seconds | whole command, s | peak GB |")
    for words, task, steps, readings in (case for case in CASES if arguments.only in case[0]):
        runs = {version: [] for version in roots}
        for seed, version in product(arguments.seeds, roots):
            with tempfile.TemporaryDirectory() as folder:
                run = trained(Path(folder), *words.split(), f"seed={seed}", root=roots[version])
                returns = exported_returns(Path(folder), task, steps=steps, readings=readings)
            score = f"{returns.count(steps)}/100 last" if steps > 500 else f"{mean(returns):.1f}"
            runs[version].append(run | {"score": score})
        for version, own in runs.items():
            times = [f"{median(run[key] for run in own):.1f}" for key in ("train_seconds", "wall_seconds")]
            scores, peak = ", ".join(run["score"] for run in own), max(run["peak_bytes"] for run in own)
            print("", f"`{words}`", version, scores, *times, f"{peak / 1e9:.2f}", "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
