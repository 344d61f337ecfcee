"""An exact model, run as a simulator."""

import torch
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.models.rows import row_starts
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.simulation.contract import Simulator, Step

_RESOLUTION = 2**34  # probabilities become whole multiples of 1 / this, so that their running sum is exact


class _RowSampler:
    """Draws a column from given rows of a stochastic matrix, by one search in its running sum."""

    def __init__(self, rows: Tensor, columns: Tensor, probabilities: Tensor, height: int) -> None:
        self._columns = columns
        self._ends = (probabilities * _RESOLUTION).round().long().cumsum(0)
        bounds = torch.cat([self._ends.new_zeros(1), self._ends])[row_starts(rows, height)]
        self._firsts, self._widths = bounds[:-1], bounds.diff()

    @classmethod
    def dense(cls, matrix: Tensor) -> "_RowSampler":
        rows, columns = matrix.nonzero().unbind(1)
        return cls(rows, columns, matrix[rows, columns], len(matrix))

    def draw(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        draws = torch.randint(2**62, rows.shape, generator=generator, device=rows.device)
        points = draws.remainder_(self._widths[rows]).add_(self._firsts[rows])
        return self._columns[torch.searchsorted(self._ends, points, right=True)]


class ModelSimulator(Simulator):
    """Samples a model on the model's own device. The reward is the expected one, r(s, a)."""

    def __init__(self, model: Model) -> None:
        self.model, self.horizon, self.discount = model, model.horizon, model.discount
        interface = model.interface()
        self.sensors, self.actuators = interface.sensors, interface.actuators
        self.state_bins = [Sensor.discrete("state", model.state_count)]
        self.time_invariant = model.transitions.ndim == 3 and not model.staged_observations
        self.time_invariant_rewards = model.rewards.ndim == 2
        self.readings_follow_state = not model.observes_after_action
        self._start = _RowSampler.dense(model.start[None])
        self._moves = [
            _RowSampler(*model.transition_entries(t), model.state_count * model.action_count)
            for t in range(model.horizon if model.transitions.ndim == 4 else 1)
        ]
        self._sensing = [
            _RowSampler.dense(model.observations_at(t).flatten(0, -2))
            for t in range(model.horizon if model.staged_observations else 1)
        ]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        state = self._start.draw(
            torch.zeros(episodes, dtype=torch.int64, device=self.model.device), generator
        )
        if self.model.observes_after_action:
            observation = torch.full_like(state, self.model.observation_count - 1)
        else:
            observation = self._sensing[0].draw(state, generator)
        return Step(state[:, None], observation[:, None])

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        model, action = self.model, commands[:, 0].long()
        pairs = action.add(state[:, 0], alpha=model.action_count)
        following = self._moves[stage % len(self._moves)].draw(pairs, generator)
        seen_from = (
            following.add(action, alpha=model.state_count) if model.observes_after_action else following
        )
        observation = self._sensing[min(stage + 1, len(self._sensing) - 1)].draw(seen_from, generator)
        return Step(following[:, None], observation[:, None], model.rewards_at(stage).reshape(-1)[pairs])

    def terminal_value(self, state: Tensor) -> Tensor | None:
        return None if self.model.terminal is None else self.model.terminal[state[:, 0]]
