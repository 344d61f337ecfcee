"""The default search on a folder of .pomdp files, beside Algorithm 1 and optionally the MILP.

    python -m benchmarks.exact.pomdp_suite FOLDER [--milp] [--seed N] [--only TEXT]

FOLDER holds the models and reference.tsv, whose columns include file, uniform_random and best_known for
horizon 20. A return's shortfall is (best_known - return) / (best_known - uniform_random); below 0, it beats
best_known. Seconds cover the bound, the dynamics, the search and the final return, but not reading the file.
"""

import argparse
import csv
import math
import statistics
import sys
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mempi_torch.models.files.model_file import load_model
from mempi_torch.policy_iteration.exact.bound import affordable_bound
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import exact_return
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.search.rounds import search
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.threads import threads_for

HORIZON = 20
_PRINTED_PRECISION = 1e-8  # of the returns in reference.tsv, with a margin


@dataclass(frozen=True)
class Result:
    """One model's row. `shortfalls` is by method; a method that found no table has an infinite one."""

    file: str
    value: float
    bound: float
    bound_kind: str
    seconds: float
    cpu_seconds: float
    shortfalls: dict[str, float]


def shortfall(value: float, reference: dict[str, str]) -> float:
    best, uniform = float(reference["best_known"]), float(reference["uniform_random"])
    if abs(best - value) <= _PRINTED_PRECISION * max(abs(best), abs(uniform)):
        return 0.0
    return (best - value) / (best - uniform)


def measure(folder: Path, reference: dict[str, str], seed: int, effort: float, milp: bool) -> Result:
    with warnings.catch_warnings(action="ignore"):  # many published files have rows to renormalise
        model = load_model(folder / reference["file"], HORIZON)
    began, cpu_began = time.perf_counter(), time.process_time()
    bound, bound_kind = affordable_bound(model)
    with threads_for(Problem(model).is_large(0)):  # as in training
        states = list(search(exact_dynamics(model), seed=seed, effort=effort, bound=bound))
    values = {"Algorithm 1": states[0].value, "search": exact_return(states[-1].table, model)}
    seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - cpu_began
    if milp:
        from mempi_torch.paper.baselines.milp_formulation import solve_milp

        solution = solve_milp(model, time_limit=seconds)
        values["MILP"] = -math.inf if solution.table is None else solution.value
    shortfalls = {method: shortfall(value, reference) for method, value in values.items()}
    return Result(reference["file"], values["search"], bound, bound_kind, seconds, cpu_seconds, shortfalls)


def print_row(result: Result, with_header: bool) -> None:
    if with_header:
        methods = "".join(f"{method:>13}" for method in result.shortfalls)
        print(f"{'model':38}{'return':>14}{'bound':>14}{'seconds':>9}{methods}  (shortfalls)")
    cells = "".join(f"{s:13.2%}" if s < math.inf else f"{'no table':>13}" for s in result.shortfalls.values())
    print(f"{result.file:38}{result.value:14.8g}{result.bound:14.8g}{result.seconds:9.2f}{cells}", flush=True)


def print_summary(results: Sequence[Result]) -> None:
    print(
        f"\n{f'of {len(results)} models':16}{'within 1%':>11}{'above 10%':>11}{'worst':>11}{'beats best':>12}"
    )
    for method in results[0].shortfalls:
        shortfalls = [result.shortfalls[method] for result in results]
        close, far = sum(s <= 0.01 for s in shortfalls), sum(s > 0.1 for s in shortfalls)
        worst = f"{max(shortfalls):.2%}" if max(shortfalls) < math.inf else "no table"
        print(f"{method:16}{close:11}{far:11}{worst:>11}{sum(s < 0 for s in shortfalls):12}")
    for name, times in (
        ("seconds", [result.seconds for result in results]),
        ("CPU seconds", [result.cpu_seconds for result in results]),
    ):
        print(f"{name}: median {statistics.median(times):.2f}, longest {max(times):.2f}")
    print(f"fast informed bound on {sum(result.bound_kind == 'fast_informed' for result in results)}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--milp", action="store_true", help="give the MILP the time that the search took")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--only", default="", metavar="TEXT", help="only files whose name holds this")
    arguments = parser.parse_args()
    listing = arguments.folder / "reference.tsv"
    require(listing.is_file(), f"{listing} does not exist; name the folder that holds the models")
    rows = csv.DictReader(listing.read_text().splitlines(), delimiter="\t")
    references = [row for row in rows if arguments.only in row["file"]]
    require(bool(references), f"{listing} lists no file with {arguments.only!r} in its name")
    results = []
    for reference in references:
        results.append(measure(arguments.folder, reference, arguments.seed, arguments.effort, arguments.milp))
        print_row(results[-1], with_header=len(results) == 1)
    print_summary(results)


if __name__ == "__main__":
    try:
        main()
    except MempiError as error:
        sys.exit(str(error))
