"""V̂(s), fitted on the true state."""

from typing import Any

import torch
from torch import Tensor

from mempi_torch.learned_cells.networks.mlp import Network
from mempi_torch.learned_cells.networks.scaling import Scaling, Whitening
from mempi_torch.runtime.ranks import Pool
from mempi_torch.simulation.collector import Segment
from mempi_torch.simulation.objective import Objective


class Critic:
    """The network works in units of the returns' own spread, so the reward's unit does not matter.

    trace: λ. Near 1, a return rests on the rewards that followed, and less on V̂.
    """

    def __init__(self, inputs: int, trace: float, generator: torch.Generator) -> None:
        self._network, self._trace = Network(inputs, 1, 0.1, generator), trace
        self.unit = Scaling.unknown(1, generator.device)

    def __call__(self, inputs: Tensor) -> Tensor:
        """inputs: [C, N], standardised. Returns [N]."""
        return (self._network(inputs) * self.unit.spread + self.unit.mean)[0]

    def returns(
        self, segment: Segment, standard: Whitening, objective: Objective, strays: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(V̂ of each step's state, the λ-return of its action), each [L, B].

        strays: [L, B], the steps at which the action was not the policy's. No return reaches past one.
        """
        values, errors, breaks = self._errors(segment, standard, objective)
        carried = ~(breaks if strays is None else breaks | strays.roll(-1, 0)) * (
            objective.discount * self._trace
        )
        rows, shares = errors.unbind(), carried.unbind()
        for t in reversed(range(len(rows) - 1)):
            rows[t].addcmul_(shares[t], rows[t + 1])
        return values, values + errors

    def level(self, segment: Segment, standard: Whitening, objective: Objective, pool: Pool) -> None:
        """Add to V̂ the constant that makes the mean TD error 0.

        After a change of discount, gradient steps take many updates to do so, and until then the common
        error drowns the advantages.
        """
        errors = self._errors(segment, standard, objective)[1]
        slopes = 1 - objective.discount * ~segment.ended
        error, slope = pool([torch.stack([errors.sum(), slopes.sum()])[None]])[0].sum(0)
        self.unit = self.unit._replace(mean=self.unit.mean + error / slope)

    def _errors(
        self, segment: Segment, standard: Whitening, objective: Objective
    ) -> tuple[Tensor, Tensor, Tensor]:
        """(V̂, the TD errors, the steps that their slot's next does not continue), each [L, B]."""
        values = self(standard(segment.inputs.flatten(0, 1))).view_as(segment.rewards)
        breaks = segment.over.clone()
        breaks[-1] = True
        following = values.roll(-1, 0)
        following[breaks] = self(standard(segment.following[breaks]))
        rewards = objective.rewards(segment.rewards, segment.changes)
        return (
            values,
            rewards + objective.discount * following.masked_fill_(segment.ended, 0) - values,
            breaks,
        )

    def standard(self, returns: Tensor, share: float) -> Tensor:
        """Move the unit towards that of `returns`, [N], leaving V̂ as it is, and give them in it."""
        old, new = self.unit, self.unit.moved(returns[:, None], share)
        matrix, bias = self._network.layers[-1]
        if bool(old.factor > 0):
            matrix.mul_(old.spread * new.factor)
            bias.mul_(old.spread).add_(old.mean - new.mean).mul_(new.factor)
        self.unit = new
        return ((returns - new.mean) * new.factor)[0]

    def fit(self, inputs: Tensor, targets: Tensor, rate: float) -> None:
        """One step towards targets from `standard`."""
        self._network.descend(self._network(inputs).sub_(targets).div_(len(targets)), rate)

    def state(self) -> dict[str, Any]:
        return {"network": self._network.state(), "unit": list(self.unit)}

    def restore(self, state: dict[str, Any]) -> None:
        self._network.restore(state["network"])
        self.unit = Scaling(*state["unit"])
