"""Figures 3 and 4: the return against the number of stage improvements."""

from pathlib import Path

import torch

from mempi_torch.models.model import Model
from mempi_torch.models.random import random_model
from mempi_torch.paper import published
from mempi_torch.paper.methods import GRADIENT_METHODS, start
from mempi_torch.paper.output import Row, new_figure, plot_method, save
from mempi_torch.paper.timing import solve
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.sweep import Sweep

_GRADIENT_STEPS = 20


def convergence(out: Path, quick: bool) -> None:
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
