"""The two timings on large models that end the paper's section 5.1."""

from pathlib import Path

from mempi_torch.models.random import random_model
from mempi_torch.paper import published
from mempi_torch.paper.methods import GRADIENT_METHODS
from mempi_torch.paper.output import Row, save, table_figure
from mempi_torch.paper.timing import chase, solve

Size = tuple[int, int, int, int]


def large(out: Path, quick: bool) -> None:
    rows = race(published.LARGE, GRADIENT_METHODS, 2.0 if quick else 60.0) + race(published.LARGEST, (), 0.0)
    title = "Time to policy iteration's return; '>' marks a run that stopped short of it"
    save(out, "large_timings", rows, table_figure(title, HEADER, [cells(row) for row in rows]))


def race(size: Size, rivals: tuple[str, ...], time_limit: float) -> list[Row]:
    """Algorithm 1 to convergence, then each gradient method until it has the same return."""
    model = random_model(*size)
    solved = solve("policy iteration", model)

    def row(method: str, seconds: float, value: float, reached: bool, rounded: float | None) -> Row:
        return {
            "states": model.state_count,
            "method": method,
            "return": value,
            "reached": reached,
            "seconds": seconds,
            "ratio": seconds / solved.seconds,
            "rounded_table_seconds": rounded,
            "paper_seconds": published.SECONDS.get((size, method)),
        }

    rows = [row("policy iteration", solved.seconds, solved.value, True, None)]
    for method in rivals:
        run = chase(method, model, solved.value, time_limit)
        rows.append(row(method, run.seconds, run.stochastic, run.reached, run.rounded_seconds))
    return rows


HEADER = ("S", "method", "return", "seconds", "ratio", "rounded table, s", "paper, s")


def cells(row: Row) -> list[str]:
    """A row of `race` as text, under `HEADER`."""
    more = "" if row["reached"] else "> "
    optional = (
        "-" if row[key] is None else f"{row[key]:.4g}" for key in ("rounded_table_seconds", "paper_seconds")
    )
    timed = f"{more}{row['seconds']:.3g}", f"{more}{row['ratio']:,.0f}"
    return [str(row["states"]), row["method"], f"{row['return']:.6f}", *timed, *optional]
