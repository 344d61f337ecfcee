"""An exact model in the form that a sweep works on."""

from functools import cache

import torch
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy_iteration.exact.window import window_dynamics
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.dense import ActionsInUse, Float32Transitions
from mempi_torch.policy_iteration.speedups.matrices import Matrix, matrix_from_entries
from mempi_torch.policy_iteration.stages import NEGLIGIBLE_MASS, NoisyStage, Stage

LARGE = 2**20  # entries of a dense P from which memory traffic, not overhead, bounds a sweep


def exact_dynamics(model: Model, memory: Memory | None = None, full_precision: bool = False) -> Dynamics:
    """Unless `full_precision`, a large dense P is read as float32 when values are backed up."""
    memory = memory or Memory()
    if memory.kind == "window" and memory.size > 1:
        return window_dynamics(model, model.interface(memory))
    nodes = _Nodes(model)
    first_moves = model.transitions_at(0)
    large = first_moves.numel() >= LARGE and nodes.are_states and _is_dense(first_moves)
    in_float32 = large and not full_precision and model.start.dtype == torch.float64
    staged_moves, staged_rewards = model.transitions.ndim == 4, model.rewards.ndim == 3
    # Stages that are alike share their matrices.
    moves = cache(lambda t: _moves(model, t, nodes, in_float32))
    emissions = cache(lambda t: _both_ways(nodes.emission(t)))
    rewards = cache(lambda t: model.rewards_at(t).reshape(-1, 1))

    @cache
    def stage(t: int) -> Stage:
        owners, count, emission = nodes.states, nodes.count, emissions(t if model.staged_observations else 0)
        if t == 0 and model.observes_after_action:
            first = model.start.new_zeros(model.state_count, model.observation_count)
            first[:, -1] = 1
            owners, count, emission = None, model.state_count, _both_ways(first)
        floor = model.start.new_full((count, 1, 1), NEGLIGIBLE_MASS / count)
        sizes = (model.state_count, model.action_count, model.observation_count)
        return NoisyStage(*sizes, *moves(t if staged_moves else 0), owners, floor, *emission)

    terminal = torch.zeros_like(model.start) if model.terminal is None else model.terminal
    return Dynamics(
        [stage(min(t, 1) if model.time_invariant else t) for t in range(model.horizon)],
        [rewards(t if staged_rewards else 0) for t in range(model.horizon)],
        model.start,
        terminal if nodes.states is None else terminal[nodes.states],
        model.discount,
        memory.size,
        max(model.rounding, 1e-9 if in_float32 else 0.0),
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


def _is_dense(matrix: Tensor) -> bool:
    # A sample of rows decides: this only picks a kernel, and a full count costs a pass over P.
    sample = matrix if matrix.is_sparse else matrix[:: max(1, len(matrix) // 16)]
    return not matrix.is_sparse and int(sample.count_nonzero()) > sample.numel() // 5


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


def _moves(model: Model, stage: int, nodes: _Nodes, in_float32: bool) -> tuple[Matrix, Matrix]:
    """A stage's `backward` and `forward`."""
    transitions = model.transitions_at(stage)
    if nodes.are_states and _is_dense(transitions):
        flat = transitions.flatten(0, 1)
        forward: Matrix = ActionsInUse(transitions) if flat.numel() >= LARGE else flat.T
        return (Float32Transitions(transitions) if in_float32 else flat), forward
    rows, next_states, probabilities = model.transition_entries(stage)
    height = model.state_count * model.action_count
    return _entries_both_ways(rows, nodes.reached(rows, next_states), probabilities, height, nodes.count)
