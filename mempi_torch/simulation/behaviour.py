"""How actions are chosen during rollouts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.tree import Tree

Chooser = Callable[[int, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Behaviour:
    """The paper's bₜ(a|o): a table, and with probability ε a uniformly random action instead.

    table: [rows, columns] entries, or [rows, columns, entries] probabilities.
    epsilon: one value, or one for each stage. Learned memory is always set by the table.
    rows: the table's row for each stage. By default the rows repeat.
    """

    table: Tensor
    epsilon: float | Sequence[float] = 0.0
    rows: Sequence[int] | None = None

    def chooser(
        self,
        interface: Interface,
        stages: range,
        episodes: int,
        generator: torch.Generator,
        device: torch.device,
    ) -> Chooser:
        """(stage, columns [B]) to entries [B], with the random numbers of all `stages` drawn at once."""
        follow = self._follower(stages, episodes, generator, device)
        given = self.epsilon
        epsilons = [given[t] if isinstance(given, Sequence) else given for t in stages]
        if not any(epsilons):
            return follow
        # One draw decides both whether to explore and, given that, which action to take.
        scales = torch.tensor([interface.actions / max(e, 1e-30) for e in epsilons], device=device)
        draws = torch.rand(len(stages), episodes, generator=generator, device=device).mul_(scales[:, None])
        exploring = (draws < interface.actions).unbind()
        randoms = draws.clamp_(max=interface.actions - 1).long().unbind()
        choices = interface.memory_choices

        def choose(stage: int, columns: Tensor) -> Tensor:
            k, entries = stage - stages.start, follow(stage, columns)
            if not epsilons[k]:
                return entries
            random = randoms[k] if choices == 1 else randoms[k] * choices + entries % choices
            return torch.where(exploring[k], random, entries)

        return choose

    def _follower(
        self, stages: range, episodes: int, generator: torch.Generator, device: torch.device
    ) -> Chooser:
        rules = {t: self.table[t % len(self.table) if self.rows is None else self.rows[t]] for t in stages}
        if self.table.ndim == 2:
            return lambda stage, columns: rules[stage].index_select(0, columns)
        draws = torch.rand(len(stages), episodes, 1, generator=generator, device=device)
        return lambda stage, columns: (
            rules[stage].cumsum(1)[columns, :-1] <= draws[stage - stages.start]
        ).sum(1)


@dataclass(frozen=True, eq=False)
class Rule:
    """A stationary, deterministic choice: features [B, F] to each actuator's command, [B, actuators]."""

    choose: Callable[[Tensor], Tensor]

    @classmethod
    def of(cls, tree: Tree, table: Tensor) -> "Rule":
        return cls(lambda features: table[0][tree.find(features)])

    def chooser(self, *_: object) -> Chooser:
        return lambda stage, features: self.choose(features)


AnyBehaviour = Behaviour | Rule
