"""REINFORCE (Williams) on a softmax table, with a learned baseline and Adam."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import torch
from torch import Tensor

from mempi_torch.paper.baselines.stochastic_table import StochasticTable, initial_logits
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.devices import widest_float
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.simulation.rollouts import Chunk
from mempi_torch.simulation.score import Score

_BASELINE_MEMORY = 0.8  # what a step keeps of the sums behind the baseline
_MOMENTUM, _SQUARES = 0.9, 0.999  # Adam's β₁ and β₂


@dataclass(frozen=True)
class ReinforceOptions:
    learning_rate: float = 0.1
    step_episodes: int = 250
    patience: int = 10
    max_iterations: int = 200

    def __post_init__(self) -> None:
        rate = self.learning_rate
        require(0 < rate < inf, f"algo.learning_rate must be above 0 and finite, not {rate}")
        for name in ("step_episodes", "patience", "max_iterations"):
            require(getattr(self, name) >= 1, f"algo.{name} must be at least 1, not {getattr(self, name)}")


def sampled_gradient(
    chunks: Sequence[Chunk], probabilities: Tensor, baseline: Tensor, discount: float
) -> tuple[Tensor, Tensor]:
    """Σ (G - b) ∇ log π over whole episodes, with G the rewards from the step on, discounted to stage 0.

    probabilities: [T or 1, columns, entries]. baseline: b as [T, columns].
    Also returns [2, T, columns]: the visits of each cell and the sum of their G, from which b is learned.
    """
    rows, columns, entries = probabilities.shape
    weights, sums = probabilities.new_zeros(probabilities.numel()), baseline.new_zeros(2, baseline.numel())
    later = baseline.new_zeros(())
    for chunk in reversed(chunks):
        if chunk.returns is not None:
            ending = chunk.terminal_values
            later = baseline.new_zeros(()) if ending is None else discount ** len(baseline) * ending
        rewards = discount ** chunk.stages.to(baseline.dtype) * chunk.rewards
        returns = later + rewards.flip(0).cumsum(0).flip(0)
        later = returns[0]
        cells, returns = chunk.taken(chunk.stages * columns + chunk.columns[:-1]), chunk.taken(returns)
        chosen = cells % (rows * columns) * entries + chunk.taken(chunk.entries)
        weights.index_add_(0, chosen, returns - baseline.view(-1)[cells])
        sums.index_add_(1, cells, torch.stack([torch.ones_like(returns), returns]))
    weights = weights.view_as(probabilities)
    return weights - probabilities * weights.sum(2, keepdim=True), sums.view(2, -1, columns)


class Reinforce(Learner):
    """An iteration's episodes are split into small batches, with a gradient step after each.

    The policy explores by its own randomness, so `epsilon` plays no part.
    """

    Options = ReinforceOptions
    stored = (
        "logits",
        "moments",
        "updates",
        "return_sums",
        "visited",
        "best",
        "stalled",
        "stochastic_return",
    )

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        problem, interface, device = self.problem, self.problem.interface, self.problem.device
        require(self.ranks.size == 1, "algo=reinforce runs in one process; start it without torchrun")
        held = min(self.options.step_episodes, self.settings.episodes)
        size = 64.0 * problem.horizon * (held + interface.columns)
        require_memory(size, "a REINFORCE step", "lower horizon or algo.step_episodes", device)
        self.logits = initial_logits(
            interface, len(self.table), self.settings.seed, device, widest_float(device)
        )
        self.moments = self.logits.new_zeros(2, *self.logits.shape)
        self.return_sums = self.logits.new_zeros(2, problem.horizon, interface.columns)
        self.visited = torch.zeros_like(self.table, dtype=torch.bool)
        self.updates = self.stalled = 0
        self.best = self.stochastic_return = -inf
        model = problem.model
        self._dynamics = (
            None if model is None else exact_dynamics(model, interface.memory, full_precision=True)
        )

    def iterate(self) -> Metrics:
        options, generator, own = self.options, self.generator("collect", self.iteration), Score()
        for first in range(0, self.settings.episodes, options.step_episodes):
            episodes = min(options.step_episodes, self.settings.episodes - first)
            probabilities = self.logits.softmax(2)
            chunks = list(self.problem.rollouts.chunks(Behaviour(probabilities), episodes, generator))
            for chunk in chunks:
                own += Score.of(chunk)
                if self.on_chunk is not None:
                    self.on_chunk(replace(chunk, first_episode=first + chunk.first_episode))
            self._update(chunks, probabilities, episodes)

        before, self.table, probabilities = self.table, self.logits.argmax(2), self.logits.softmax(2)
        exact = None if self._dynamics is None else StochasticTable(self._dynamics, probabilities).value
        self.stochastic_return = self.score(probabilities).mean if exact is None else exact
        self.stalled = 0 if own.mean > self.best else self.stalled + 1
        self.best = max(self.best, own.mean)
        self.converged = self.stalled >= options.patience or self.iteration + 1 >= options.max_iterations
        return {
            "return/greedy": self.score(self.table).mean,
            "return/behaviour": self.total(own).mean,
            "return/stochastic": self.stochastic_return,
            "policy/changed_cells": float((self.table != before).sum()),
        }

    def seen(self) -> Tensor:
        return self.visited

    def details(self) -> dict[str, Any]:
        return {"stochastic_return": self.stochastic_return} if self.iteration else {}

    def _update(self, chunks: Sequence[Chunk], probabilities: Tensor, episodes: int) -> None:
        gradient, sums = sampled_gradient(chunks, probabilities, self._baseline(), self.problem.discount)
        unprimed = not bool(self.visited.any())
        self.return_sums = _BASELINE_MEMORY * self.return_sums + sums
        met = sums[0] > 0
        self.visited = self.visited | (met.any(0, keepdim=True) if self.settings.stationary else met)
        if unprimed:  # a step without a baseline is so noisy that Adam would damp hundreds after it
            gradient, _ = sampled_gradient(chunks, probabilities, self._baseline(), self.problem.discount)
        gradient = gradient / episodes
        self.updates += 1
        mean = self.moments[0].lerp(gradient, 1 - _MOMENTUM)
        square = self.moments[1].lerp(gradient**2, 1 - _SQUARES)
        self.moments = torch.stack([mean, square])
        spread = (square / (1 - _SQUARES**self.updates)).sqrt() + 1e-8
        self.logits = self.logits + self.options.learning_rate / (1 - _MOMENTUM**self.updates) * mean / spread

    def _baseline(self) -> Tensor:
        """The recent mean of G in each cell, drawn towards its stage's mean by one pseudo-visit."""
        visits, totals = self.return_sums
        by_stage = totals.sum(1, keepdim=True) / visits.sum(1, keepdim=True).clamp(min=1e-30)
        return (totals + by_stage) / (visits + 1)
