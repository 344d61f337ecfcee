"""Algorithm 1 against exact policy gradient run to the same return, at S = 200, A = O = 50, T = 20.

python -m benchmarks.exact.policy_gradient [--time-limit SECONDS]
"""

import argparse

import torch

from mempi_torch.paper import published
from mempi_torch.paper.methods import GRADIENT_METHODS, SAME_RETURN
from mempi_torch.paper.model_based import RACE_HEADER, race, race_cells

TARGET_RATIO = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=120.0, help="seconds for each gradient method")
    rows = race(published.LARGE, GRADIENT_METHODS, parser.parse_args().time_limit)
    print(f"{torch.get_num_threads()} threads; return to {SAME_RETURN:g}; '>' stopped short of it\n")
    for line in (RACE_HEADER, ["---"] * len(RACE_HEADER), *map(race_cells, rows)):
        print("| " + " | ".join(line) + " |")
    print()
    for row in rows[1:]:
        verdict = "yes" if row["ratio"] >= TARGET_RATIO else "no" if row["reached"] else "undecided"
        print(f"at least {TARGET_RATIO} times as fast as {row['method']}: {verdict}")


if __name__ == "__main__":
    main()
