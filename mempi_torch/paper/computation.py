"""Figure 5 and Table 2: every model-based method's time and return as |O| = |A| = n grows."""

from pathlib import Path

from mempi_torch.models.random import random_models
from mempi_torch.paper import published
from mempi_torch.paper.output import Figure, Row, new_figure, plot_method, save, table_figure
from mempi_torch.paper.timing import solve

_METHODS = (
    "policy iteration",
    "policy gradient",
    "natural policy gradient",
    "exhaustive search",
    "MILP",
    "geometric",
)


def computation(out: Path, quick: bool) -> None:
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
