"""A stochastic memoryless policy, which gradients can improve."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mempi_torch.learned_cells.networks.mlp import Network, command_basis, places_of
from mempi_torch.policy.declarations.actuators import Actuator

_FAR_OFF = 10.0
CLIP = 0.2  # how far one batch of samples may move the chance of an action


class Actor:
    """Each actuator draws its command by itself, so their combinations are never listed.

    places: [K, A, 1], where each command lies in its actuator's range, from 0 to 1. Absent ones lie far off.
    """

    def __init__(self, features: int, actuators: Sequence[Actuator], generator: torch.Generator) -> None:
        self._basis, self._offsets = command_basis(actuators, generator.device)
        self.network, self.actuators = (
            Network(features, self._basis.shape[1], 0.01, generator),
            len(actuators),
        )
        self.places = pad_sequence(list(map(places_of, actuators)), True, _FAR_OFF)[..., None].to(
            generator.device
        )
        self._last = torch.tensor([len(a.values) - 1 for a in actuators], device=generator.device)[:, None]

    def logits(self, features: Tensor) -> Tensor:
        """features: [F, N], standardised. Returns [K, A, N]."""
        logits = torch.addmm(self._offsets, self._basis, self.network(features))
        return logits.view(self.actuators, -1, features.shape[1])

    def draw(self, features: Tensor, uniforms: Tensor) -> Tensor:
        """uniforms: [K, 1, N]. Returns [N, K]."""
        drawn = (self.logits(features).softmax(1).cumsum(1) < uniforms).sum(1)
        return torch.minimum(drawn, self._last).T

    def log_chances(self, features: Tensor, actions: Tensor) -> Tensor:
        """actions: [K, 1, N]. Returns [N]."""
        return self.logits(features).log_softmax(1).gather(1, actions).sum((0, 1))

    def improve(
        self,
        features: Tensor,
        actions: Tensor,
        before: Tensor,
        advantages: Tensor,
        entropy: float,
        rate: float,
    ) -> None:
        """One step up PPO's clipped objective. before: `log_chances` when the actions were drawn."""
        logs = self.logits(features).log_softmax(1)
        ratios = logs.gather(1, actions).sum((0, 1)).sub_(before).clamp_(max=2).exp_()
        pull = (ratios * advantages).masked_fill_((ratios - 1) * advantages.sign() > CLIP, 0)
        chances = logs.clamp_(min=-30).exp()
        surprise = logs.sub_((chances * logs).sum(1, keepdim=True))
        slope = chances.mul_(torch.add(pull, surprise, alpha=entropy))
        slope.scatter_add_(1, actions, pull.neg_().expand_as(actions))
        self.network.descend((self._basis.T @ slope.flatten(0, 1)).div_(len(pull)), rate)
