"""Qₜ(s, a) for the tables of a sweep, computed on demand: kept at every stage, or recomputed."""

from torch import Tensor

from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.speedups.checkpointing import Trail

_FEWEST_TOGETHER, _MOST_TOGETHER = 6, 25  # stages that share one pass over P


class KeptValues:
    """rules: the sweep's own list, which changes under this. updates: the stages backed up so far."""

    def __init__(self, dynamics: Dynamics, rules: list[Tensor]) -> None:
        self._dynamics, self._rules, self._last = dynamics, rules, dynamics.horizon - 1
        self._values: list[Tensor] = []  # stages T - 1, T - 2, ...
        self.updates = 0

    def at(self, stage: int, ahead: int) -> Tensor:
        """ahead: how many stages are worth backing up together, wanted or not."""
        dynamics, rules, values = self._dynamics, self._rules, self._values
        while (known := self._last + 1 - len(values)) > stage:
            if values:
                following = dynamics.stages[known].node_values(values[-1], rules[known])
            else:
                following = dynamics.terminal_values()
            count = min(max(known - stage, ahead), known, _MOST_TOGETHER) if dynamics.shares_passes else 1
            if count >= _FEWEST_TOGETHER and all(rule.shape[1:] == (1,) for rule in rules):
                values += dynamics.back_up_together(range(known - 1, known - 1 - count, -1), following, rules)
                self.updates += count
            else:
                values.append(dynamics.back_up(known - 1, following))
                self.updates += 1
        return values[self._last - stage]

    def forget_before(self, stage: int) -> None:
        del self._values[self._last + 1 - stage :]


class RecomputedValues:
    """The same, from checkpoints of V, which is A times smaller. Only the Q last asked for is kept."""

    def __init__(self, dynamics: Dynamics, rules: list[Tensor], stride: int) -> None:
        self._dynamics, self._rules, self._last = dynamics, rules, dynamics.horizon - 1
        self._from_the_end = Trail(dynamics.terminal_values(), stride)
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
