"""An exact model in the form that a sweep works on."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy_iteration.exact.window import window_dynamics
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.dense import ActionsInUse, HalvedStochastic
from mempi_torch.policy_iteration.speedups.matrices import Matrix, matrix_from_entries
from mempi_torch.policy_iteration.stages import NEGLIGIBLE_MASS, NoisyStage, Stage

LARGE = 2**20  # entries of a dense P from which memory traffic, not overhead, bounds a sweep
_Part = TypeVar("_Part")


def exact_dynamics(model: Model, memory: Memory | None = None, full_precision: bool = False) -> Dynamics:
    """Unless `full_precision`, a large dense P is read as float32 when values are backed up."""
    memory = memory or Memory()
    if memory.kind == "window" and memory.size > 1:
        return window_dynamics(model, model.interface(memory))
    nodes = _Nodes(model)
    halvable = model.start.dtype == torch.float64 and nodes.are_states
    halved = not full_precision and halvable and _is_large_and_dense(model.transitions_at(0))
    moves = _once_per_stage(lambda t: _moves(model, t, nodes, halved), model.transitions.ndim == 4)
    emissions = _once_per_stage(lambda t: _both_ways(nodes.emission(t)), model.staged_observations)
    rewards = _once_per_stage(lambda t: model.rewards_at(t).reshape(-1, 1), model.rewards.ndim == 3)

    @cache
    def floor(count: int) -> Tensor:
        return model.start.new_full((count, 1, 1), NEGLIGIBLE_MASS / count)

    def stage(t: int) -> Stage:
        owners, count, emission = nodes.states, nodes.count, emissions(t)
        if t == 0 and model.observes_after_action:
            first = model.start.new_zeros(model.state_count, model.observation_count)
            first[:, -1] = 1
            owners, count, emission = None, model.state_count, _both_ways(first)
        sizes = (model.state_count, model.action_count, model.observation_count)
        return NoisyStage(*sizes, *moves(t), owners, floor(count), *emission)

    terminal = torch.zeros_like(model.start) if model.terminal is None else model.terminal
    staged, built = model.transitions.ndim == 4 or model.staged_observations, cache(stage)
    return Dynamics(
        [built(t if staged else min(t, 1)) for t in range(model.horizon)],
        [rewards(t) for t in range(model.horizon)],
        model.start,
        terminal if nodes.states is None else terminal[nodes.states],
        model.discount,
        memory.size,
        max(model.rounding, 1e-9 if halved else 0.0),
    )


class _Nodes:
    """The pairs (way of observing, state) that can occur. Actions that observe alike share a way."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.count, self.states = model.state_count, None
        if not model.observes_after_action:
            return
        self._ways = model.observations[:1]
        if not bool((model.observations == self._ways).all()):
            self._ways, self._way_of_action = model.observations.unique(dim=0, return_inverse=True)
            stages = range(model.horizon if model.transitions.ndim == 4 else 1)
            self._keys = torch.cat(
                [self._key(*model.transition_entries(t)[:2]).unique() for t in stages]
            ).unique()
            self.count, self.states = len(self._keys), self._keys % model.state_count

    @property
    def are_states(self) -> bool:
        return self.states is None

    def reached(self, rows: Tensor, next_states: Tensor) -> Tensor:
        """The node that each transition (s·A + a, s') arrives in."""
        return (
            next_states if self.are_states else torch.searchsorted(self._keys, self._key(rows, next_states))
        )

    def emission(self, stage: int) -> Tensor:
        if not self._model.observes_after_action:
            return self._model.observations_at(stage)
        rows = self._ways[0] if self.are_states else self._ways.flatten(0, 1)[self._keys]
        return torch.nn.functional.pad(rows, (0, 1))

    def _key(self, rows: Tensor, next_states: Tensor) -> Tensor:
        return self._way_of_action[rows % self._model.action_count] * self._model.state_count + next_states


def _once_per_stage(build: Callable[[int], _Part], staged: bool) -> Callable[[int], _Part]:
    built = cache(build)
    return lambda stage: built(stage if staged else 0)


def _is_dense(matrix: Tensor) -> bool:
    # A sample of rows decides: this only picks a kernel, and a full count costs a pass over P.
    sample = matrix if matrix.is_sparse else matrix[:: max(1, len(matrix) // 16)]
    return not matrix.is_sparse and int(sample.count_nonzero()) > sample.numel() // 5


def _is_large_and_dense(matrix: Tensor) -> bool:
    return matrix.numel() >= LARGE and _is_dense(matrix)


def _both_ways(matrix: Tensor) -> tuple[Matrix, Matrix]:
    """`matrix` and its transpose."""
    if _is_dense(matrix):
        return matrix, matrix.T
    rows, columns = matrix.nonzero().unbind(1)
    return _entries_both_ways(rows, columns, matrix[rows, columns], *matrix.shape)


def _entries_both_ways(
    rows: Tensor, columns: Tensor, values: Tensor, height: int, width: int
) -> tuple[Matrix, Matrix]:
    return (
        matrix_from_entries(rows, columns, values, (height, width)),
        matrix_from_entries(columns, rows, values, (width, height)),
    )


def _moves(model: Model, stage: int, nodes: _Nodes, halved: bool) -> tuple[Matrix, Matrix]:
    """A stage's `backward` and `forward`."""
    transitions = model.transitions_at(stage)
    if nodes.are_states and _is_dense(transitions):
        flat = transitions.flatten(0, 1)
        forward: Matrix = ActionsInUse(transitions) if flat.numel() >= LARGE else flat.T
        return (HalvedStochastic(transitions) if halved else flat), forward
    rows, next_states, probabilities = model.transition_entries(stage)
    height = model.state_count * model.action_count
    return _entries_both_ways(rows, nodes.reached(rows, next_states), probabilities, height, nodes.count)
