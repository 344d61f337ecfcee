"""The paper's Figures 6 and 7: the model-free methods, and the effect of ε."""

from pathlib import Path

import numpy as np

from mempi_torch.models.model import Model
from mempi_torch.models.random import random_model
from mempi_torch.paper import published
from mempi_torch.paper.methods import solve, start
from mempi_torch.paper.output import Axes, Row, new_figure, plot_method, save
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import follow

_STATE_INFORMED = ("state-informed, literal", "state-informed")
_METHODS = (*_STATE_INFORMED[::-1], "observation-only", "LSPI", "REINFORCE")
_EPSILONS = (0.01, 0.1, 0.25, 0.5, 0.75, 1.0)


def model_free(out: Path, quick: bool) -> None:
    model = random_model(*published.MODEL_FREE)
    seeds, iterations = (2, 12) if quick else (5, 30)
    rows = [row for method in _METHODS for row in learning_curve(method, model, 0.5, seeds, iterations)]
    figure, (whole, close) = new_figure(2)
    for method in _METHODS:
        plot_method(whole, rows, method, "iteration", "return")
        plot_method(close, rows, method, "iteration", "shortfall")
    unrounded = {"linestyle": ":", "label": "REINFORCE, unrounded"}
    plot_method(whole, rows, "REINFORCE", "iteration", "stochastic_return", **unrounded)
    whole.set(xlabel=f"iteration ({published.EPISODES:,} episodes each)", ylabel="exact return")
    whole.legend(loc="lower right")
    _shortfall_axes(close)
    figure.suptitle(f"Mean of {seeds} seeds")
    save(out, "model_free", rows, figure)


def epsilon(out: Path, quick: bool) -> None:
    model = random_model(*published.MODEL_FREE)
    seeds, iterations = (2, 5) if quick else (20, 10)
    figure, panels = new_figure(2, sharey=True)
    rows = []
    for axes, method in zip(panels, _STATE_INFORMED, strict=True):
        for k, value in enumerate(_EPSILONS):
            curve = learning_curve(method, model, value, seeds, iterations)
            axes.plot([row["shortfall"] for row in curve], color=f"C{k}", label=f"ε = {value:g}")
            rows += curve
        _shortfall_axes(axes)
        axes.set_title(f"{method}, mean of {seeds} seeds")
        axes.label_outer()
    panels[0].legend(loc="lower left", ncols=3, fontsize=9)
    save(out, "epsilon", rows, figure)


def learning_curve(method: str, model: Model, epsilon: float, seeds: int, iterations: int) -> list[Row]:
    """The exact return of the table before any data and after each iteration, over seeds 0, 1, ...

    shortfall: how far the mean lies below Algorithm 1 on the true model.
    """
    print(f"  {method}, ε = {epsilon:g}", flush=True)
    dynamics, target = exact_dynamics(model, full_precision=True), solve("policy iteration", model).value
    returns, stochastic = np.full((2, iterations + 1, seeds), np.nan)
    for seed in range(seeds):
        learner = start(method, model, epsilon=epsilon, episodes=published.EPISODES, seed=seed)
        for k in range(iterations + 1):
            if k:
                stochastic[k, seed] = learner.step().get("return/stochastic", np.nan)
            returns[k, seed] = follow(dynamics, learner.table)[0]
    return [
        {
            "method": method,
            "epsilon": epsilon,
            "iteration": k,
            "return": values.mean(),
            "standard_error": values.std(ddof=1) / seeds**0.5,
            "shortfall": target - values.mean(),
            "stochastic_return": None if np.isnan(unrounded).any() else unrounded.mean(),
        }
        for k, (values, unrounded) in enumerate(zip(returns, stochastic, strict=True))
    ]


def _shortfall_axes(axes: Axes) -> None:
    axes.set_yscale("symlog", linthresh=1e-4, linscale=0.5)
    axes.set(xlabel="iteration", ylabel="shortfall from Algorithm 1", ylim=(-2e-5, 3))
