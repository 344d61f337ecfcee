"""The shipped pendulum and cart-pole configs, scored in Gymnasium's own environments on seeds 0-99."""

import tempfile
from argparse import ArgumentParser
from pathlib import Path
from statistics import mean, median

from gymnasium_score import exported_returns
from training_run import trained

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
    arguments = parser.parse_args()
    print("| settings | return for each training seed | train_seconds | peak memory |")
    print("| --- " * 4 + "|")
    for words, task, steps, readings in (case for case in CASES if arguments.only in case[0]):
        scores, summaries = [], []
        for seed in arguments.seeds:
            with tempfile.TemporaryDirectory() as folder:
                summaries.append(trained(Path(folder), *words.split(), f"seed={seed}"))
                returns = exported_returns(Path(folder), task, steps=steps, readings=readings)
            scores.append(
                f"{returns.count(steps)}/100 last {steps:,} steps" if steps > 500 else f"{mean(returns):.1f}"
            )
        seconds = median(summary["train_seconds"] for summary in summaries)
        peak = max(summary["peak_bytes"] for summary in summaries) / 1e9
        print(f"| `{words}` | {', '.join(scores)} | {seconds:.1f} | {peak:.2f} GB |", flush=True)


if __name__ == "__main__":
    main()
