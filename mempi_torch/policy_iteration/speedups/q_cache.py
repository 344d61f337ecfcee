"""Qₜ(s, a) for the tables of a sweep, computed on demand: kept at every stage, or recomputed."""

import torch
from torch import Tensor

from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.checkpointing import CheckpointedSequence
from mempi_torch.policy_iteration.speedups.dense import Float32Transitions

_FEWEST_TOGETHER, _MOST_TOGETHER = 6, 25  # stages that share one pass over P


def shares_passes(dynamics: Dynamics) -> bool:
    """Whether stages can be backed up together, and that pays: they all read the same large dense P."""
    first = dynamics.stages[0].backward
    large = isinstance(first, Float32Transitions) and first.beyond_cache
    return large and dynamics.memory == 1 and all(stage.backward is first for stage in dynamics.stages)


class KeptValues:
    """rules: the sweep's own list, which changes under this. updates: the stages backed up so far."""

    def __init__(self, dynamics: Dynamics, rules: list[Tensor]) -> None:
        self._dynamics, self._rules, self._last = dynamics, rules, dynamics.horizon - 1
        self._values: list[Tensor] = []  # stages T - 1, T - 2, ...
        self.updates = 0
        self._most_together = _MOST_TOGETHER if shares_passes(dynamics) else 1

    def at(self, stage: int, ahead: int) -> Tensor:
        """ahead: how many stages are worth backing up together, wanted or not."""
        dynamics, rules, values = self._dynamics, self._rules, self._values
        while (known := self._last + 1 - len(values)) > stage:
            if values:
                following = dynamics.stages[known].node_values(values[-1], rules[known])
            else:
                following = dynamics.terminal_values()
            count = min(max(known - stage, ahead), known, self._most_together)
            if count >= _FEWEST_TOGETHER and all(rule.shape[1:] == (1,) for rule in rules):
                values += self._back_up_together(range(known - 1, known - 1 - count, -1), following)
                self.updates += count
            else:
                values.append(dynamics.back_up(known - 1, following))
                self.updates += 1
        return values[self._last - stage]

    def forget_before(self, stage: int) -> None:
        del self._values[self._last + 1 - stage :]

    def _back_up_together(self, stages: range, next_values: Tensor) -> list[Tensor]:
        """Qₜ at consecutive `stages`, last first, for one deterministic table.

        V needs only the actions in use. Once it is known at every stage, one pass over P gives every Q.
        """
        dynamics, values = self._dynamics, [next_values[:, 0]]
        matrix = dynamics.stages[0].backward
        assert isinstance(matrix, Float32Transitions)
        for stage in stages[:-1]:
            rule = self._rules[stage]
            in_use = dynamics.with_rewards(stage, matrix.for_actions(rule.unique(), values[-1]))
            values.append(dynamics.stages[stage].node_values(in_use, rule)[:, 0])
        products = matrix.times_each(torch.cat(values, 1).T).unsqueeze(2)
        return list(map(dynamics.with_rewards, stages, products))


class RecomputedValues:
    """The same, from checkpoints of V, which is A times smaller. Only the Q last asked for is kept."""

    def __init__(self, dynamics: Dynamics, rules: list[Tensor], stride: int) -> None:
        self._dynamics, self._rules, self._last = dynamics, rules, dynamics.horizon - 1
        self._from_the_end = CheckpointedSequence(dynamics.terminal_values(), stride)
        self._latest: dict[int, Tensor] = {}
        self._known = dynamics.horizon
        self.updates = 0  # as `KeptValues` counts them, so that a search's budget ends at the same round

    def at(self, stage: int, ahead: int) -> Tensor:
        if stage not in self._latest:
            following = self._from_the_end.at(self._last - stage, self._earlier)
            self._latest = {stage: self._dynamics.back_up(stage, following)}
        if stage < self._known:
            self.updates, self._known = self.updates + self._known - stage, stage
        return self._latest[stage]

    def forget_before(self, stage: int) -> None:
        self._from_the_end.forget_after(self._last - stage)
        self._latest = {t: values for t, values in self._latest.items() if t >= stage}
        self._known = max(self._known, stage)

    def _earlier(self, k: int, following: Tensor) -> Tensor:
        stage = self._last - k
        values = self._latest[stage] if stage in self._latest else self._dynamics.back_up(stage, following)
        return self._dynamics.stages[stage].node_values(values, self._rules[stage])
