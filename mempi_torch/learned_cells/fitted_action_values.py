"""V̂(s) of a table and, for a simulator that cannot branch, Q̂(s, a), both fitted on the true state."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mempi_torch.learned_cells.networks.critic import Critic
from mempi_torch.learned_cells.networks.mlp import Network, command_basis, minibatches
from mempi_torch.learned_cells.networks.scaling import Whitening
from mempi_torch.learned_cells.posterior import Samples
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.runtime.ranks import Pool
from mempi_torch.simulation.objective import Objective

_PASSES, _STEPS, _MINIBATCH = 3, 48, 512  # each pass works the returns out afresh, and takes so many steps
_RATE, _TRACE = 2e-3, 0.95


class FittedValues:
    """Q̂(s, a) = V̂(s) + Σₖ [Aₖ(s, aₖ) - Aₖ(s, πₖ(o))], summed over the actuators k.

    V̂ is fitted to the steps that followed the table, and A to the rest.
    """

    def __init__(self, inputs: int, actuators: Sequence[Actuator], generator: torch.Generator) -> None:
        self._basis, offsets = command_basis(actuators, generator.device)
        self._absent = (offsets < 0).view(len(actuators), -1)
        self.critic = Critic(inputs, _TRACE, generator)
        self._network = Network(inputs, self._basis.shape[1], 0.01, generator)
        self._unit = 0.0

    def advantages(self, inputs: Tensor, greedy: Tensor) -> Tensor:
        """inputs: [C, N], standardised. greedy: [N, K]. Returns [N, K, A]: Q̂ - V̂ if one actuator differs."""
        scores = self._scores(inputs).permute(2, 0, 1)
        leads = (scores - scores.gather(2, greedy[..., None])) * self._unit
        return leads.masked_fill_(self._absent, -10 * self._unit - 1e-30).contiguous()

    def fit(
        self,
        samples: Samples,
        standard: Whitening,
        objective: Objective,
        pool: Pool,
        generator: torch.Generator,
        with_advantages: bool,
    ) -> None:
        segment, valid = samples.segment, samples.segment.valid
        inputs, actions, greedy, strays = pool(
            [part[valid] for part in (segment.inputs, segment.actions, samples.greedy, samples.strays)]
        )
        rows, followed, strayed = standard(inputs).T.contiguous(), (~strays).nonzero(), strays.nonzero()
        for done in range(0 if with_advantages else _PASSES - 1, _PASSES):
            rate = _RATE / 2**done
            values, returns = pool(
                [part[valid] for part in self.critic.returns(segment, standard, objective, samples.strays)]
            )
            targets = self.critic.standard(returns, 1.0)
            for part in self._batches(followed[:, 0], generator):
                self.critic.fit(rows[part].T, targets[part], rate)
            if not with_advantages or not len(strayed):
                continue
            leads = returns - values
            self._unit = self._unit or float(leads[strays].abs().mean())
            for part in self._batches(strayed[:, 0], generator) if self._unit else ():
                self._descend(rows[part].T, actions[part], greedy[part], leads[part] / self._unit, rate)

    def _descend(self, inputs: Tensor, actions: Tensor, greedy: Tensor, leads: Tensor, rate: float) -> None:
        scores, taken, own = self._scores(inputs), actions.T[:, None], greedy.T[:, None]
        errors = ((scores.gather(1, taken) - scores.gather(1, own)).sum((0, 1)) - leads).expand_as(taken)
        slope = torch.zeros_like(scores).scatter_add_(1, taken, errors).scatter_add_(1, own, -errors)
        self._network.descend(self._basis.T @ slope.flatten(0, 1) / len(leads), rate)

    def _scores(self, inputs: Tensor) -> Tensor:
        return (self._basis @ self._network(inputs)).view(len(self._absent), -1, inputs.shape[1])

    @staticmethod
    def _batches(rows: Tensor, generator: torch.Generator) -> list[Tensor]:
        epochs = -(-_STEPS // max(1, round(len(rows) / _MINIBATCH)))
        return [rows[part] for part in minibatches(len(rows), _MINIBATCH, epochs, generator)[:_STEPS]]

    def state(self) -> dict[str, Any]:
        return {"critic": self.critic.state(), "network": self._network.state(), "unit": self._unit}

    def restore(self, state: dict[str, Any]) -> None:
        self.critic.restore(state["critic"])
        self._network.restore(state["network"])
        self._unit = state["unit"]
