"""The paper's section 5.1: the methods that know the model."""

from pathlib import Path

import torch

from mempi_torch.models.model import Model
from mempi_torch.models.random import random_model, random_models
from mempi_torch.paper import published
from mempi_torch.paper.methods import GRADIENT_METHODS, solve, start
from mempi_torch.paper.output import Figure, Row, new_figure, plot_method, save, table_figure
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.sweep import Sweep

RACE_HEADER = ("S", "method", "return", "seconds", "ratio", "rounded table, s", "paper, s")
_GRADIENT_STEPS = 20
_METHODS = ("policy iteration", *GRADIENT_METHODS[1:], "exhaustive search", "MILP", "geometric")


def convergence(out: Path, quick: bool) -> None:
    """Figures 3 and 4: the return against the number of stage improvements."""
    for name, size in (("convergence_small", published.SMALL), ("convergence_mid_size", published.MID_SIZE)):
        model = random_model(*size)
        rows = _rows("policy iteration", policy_iteration_returns(model), 1)
        for method in GRADIENT_METHODS:
            rows += _rows(method, _gradient_returns(method, model), model.horizon)
        figure, (axes,) = new_figure()
        if size == published.SMALL:
            rows += _rows("exhaustive search", [solve("exhaustive search", model).value], 0)
            axes.axhline(rows[-1]["return"], color="black", linewidth=1, label="exhaustive search")
        for method in ("policy iteration", *GRADIENT_METHODS):
            plot_method(axes, rows, method, "stage_improvements", "return")
        axes.set(xlabel="stage improvements (a gradient step counts T)", ylabel="expected return")
        axes.set_title("S = {}, A = {}, O = {}, T = {}".format(*size))
        axes.legend(loc="lower right")
        save(out, name, rows, figure)


def policy_iteration_returns(model: Model) -> list[float]:
    """L of the first policy, and after each improvement of Algorithm 1 up to the last that gains."""
    dynamics = exact_dynamics(model, full_precision=True)
    first = torch.zeros(model.horizon, dynamics.columns, 1, dtype=torch.int64, device=model.device)
    sweep, period = Sweep(dynamics, first), schedule_period("forward_backward", model.horizon)
    returns = [float(dynamics.returns(first))]
    while len(returns) == 1 or returns[-1] > returns[-1 - len(period)]:
        for stage in period:
            sweep.improve(stage)
            returns.append(float(dynamics.returns(sweep.rules)))
    return returns[: returns.index(returns[-1]) + 1]


def _gradient_returns(method: str, model: Model) -> list[float]:
    learner = start(method, model)
    first = learner.details()["stochastic_return"]
    return [first, *(learner.step()["return/stochastic"] for _ in range(_GRADIENT_STEPS))]


def _rows(method: str, returns: list[float], stride: int) -> list[Row]:
    return [{"method": method, "stage_improvements": k * stride, "return": L} for k, L in enumerate(returns)]


def computation(out: Path, quick: bool) -> None:
    """Figure 5 and Table 2: every method's time and return as |O| = |A| = n grows."""
    largest = {"exhaustive search": 3, "MILP": 2 if quick else 3, "geometric": 6 if quick else 10}
    times, returns = [], []
    for model in random_models(published.SERIES):
        n = model.action_count
        print(f"  n = {n}", flush=True)
        for method in (name for name in _METHODS if n <= largest.get(name, n)):
            solved, printed = solve(method, model), published.RETURNS.get(method)
            key = {"method": method, "n": n}
            times.append(key | {"seconds": solved.seconds})
            values = {"return": solved.value, "stochastic_return": solved.stochastic}
            returns.append(key | values | {"paper": printed[n - 2] if printed else None})

    figure, (axes,) = new_figure()
    for method in _METHODS:
        plot_method(axes, times, method, "n", "seconds", marker="o", markersize=4)
    axes.set(xlabel="|O| = |A|", ylabel="seconds to convergence", yscale="log", title="S = 20, T = 5")
    axes.legend(loc="upper right", fontsize=8, ncols=2)
    save(out, "computation_time", times, figure)
    save(out, "returns", returns, _table(returns))


def _table(rows: list[Row]) -> Figure:
    texts = {
        (row["n"], row["method"]): f"{row['return']:.6f}" + (f" ({row['paper']:.4f})" if row["paper"] else "")
        for row in rows
    }
    sizes = sorted({row["n"] for row in rows})
    cells = [[str(n), *(texts.get((n, method), "-") for method in _METHODS)] for n in sizes]
    return table_figure("Return after convergence, with the paper's in brackets", ["n", *_METHODS], cells)


def large(out: Path, quick: bool) -> None:
    """The two timings on large models that end the section."""
    rows = race(published.LARGE, GRADIENT_METHODS, 2.0 if quick else 60.0) + race(published.LARGEST, (), 0.0)
    title = "Time to policy iteration's return; '>' marks a run that stopped short of it"
    save(out, "large_timings", rows, table_figure(title, RACE_HEADER, [race_cells(row) for row in rows]))


def race(size: tuple[int, int, int, int], rivals: tuple[str, ...], time_limit: float) -> list[Row]:
    """Algorithm 1 to convergence, then each gradient method until it has the same return."""
    model = random_model(*size)
    ours = solve("policy iteration", model)
    runs = {"policy iteration": ours} | {name: solve(name, model, ours.value, time_limit) for name in rivals}
    return [
        {
            "states": model.state_count,
            "method": method,
            "return": run.value if run is ours else run.stochastic,
            "reached": run is ours or run.reached,
            "seconds": run.seconds,
            "ratio": run.seconds / ours.seconds,
            "rounded_table_seconds": run.rounded_seconds,
            "paper_seconds": published.SECONDS.get((size, method)),
        }
        for method, run in runs.items()
    ]


def race_cells(row: Row) -> list[str]:
    """A row of `race` as text, under `RACE_HEADER`."""
    more = "" if row["reached"] else "> "
    optional = (f"{row[key]:.4g}" if row[key] else "-" for key in ("rounded_table_seconds", "paper_seconds"))
    timed = f"{more}{row['seconds']:.3g}", f"{more}{row['ratio']:,.0f}"
    return [str(row["states"]), row["method"], f"{row['return']:.6f}", *timed, *optional]
