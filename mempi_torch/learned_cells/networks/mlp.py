"""A small ReLU network with its optimiser."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator

WIDTH = 64
ABSENT = -1e4  # the logit of a command that an actuator does not have
BETAS, ADAM_FLOOR = (0.9, 0.99), 1e-7


class Network:
    """Two hidden layers, trained by Adam. Samples are columns: [inputs, N] gives [outputs, N].

    The gradient is written out, and all weights share one vector. At this size autograd and torch.optim
    would spend as long on their bookkeeping as on the arithmetic.
    """

    def __init__(self, inputs: int, outputs: int, last_gain: float, generator: torch.Generator) -> None:
        self._shapes = [
            shape
            for before, after in pairwise((inputs, WIDTH, WIDTH, outputs))
            for shape in ((after, before), (after, 1))
        ]
        size = sum(rows * columns for rows, columns in self._shapes)
        self.weights, self._gradient, self._mean, self._square = (
            torch.zeros(size, device=generator.device) for _ in range(4)
        )
        self.layers, self._slopes = self._layers(self.weights), self._layers(self._gradient)
        for (matrix, _), gain in zip(self.layers, (2**0.5, 2**0.5, last_gain), strict=True):
            matrix.normal_(0, gain / max(matrix.shape) ** 0.5, generator=generator)
        self._steps = 0
        self._activities: list[Tensor] = []

    def __call__(self, inputs: Tensor) -> Tensor:
        self._activities = [inputs]
        for matrix, bias in self.layers[:-1]:
            self._activities.append(torch.addmm(bias, matrix, self._activities[-1]).relu_())
        matrix, bias = self.layers[-1]
        return torch.addmm(bias, matrix, self._activities[-1])

    def descend(self, slope: Tensor, rate: float) -> None:
        """One step. slope: [outputs, N], the loss's derivative by the outputs of the latest call."""
        for depth in reversed(range(len(self.layers))):
            below, (of_matrix, of_bias) = self._activities[depth], self._slopes[depth]
            torch.mm(slope, below.T, out=of_matrix)
            torch.sum(slope, 1, keepdim=True, out=of_bias)
            if depth:
                slope = torch.ops.aten.threshold_backward(self.layers[depth][0].T @ slope, below, 0)
        self._steps += 1
        self._mean.lerp_(self._gradient, 1 - BETAS[0])
        self._square.lerp_(self._gradient.square(), 1 - BETAS[1])
        # The moments of a unit that never fires would decay into subnormal numbers, which are slow.
        self._mean.add_(1e-20)
        spread = self._square.add_(1e-30).div(1 - BETAS[1] ** self._steps).sqrt_().add_(ADAM_FLOOR)
        self.weights.addcdiv_(self._mean, spread, value=-rate / (1 - BETAS[0] ** self._steps))

    def state(self) -> dict[str, Any]:
        return {"vectors": torch.stack([self.weights, self._mean, self._square]), "steps": self._steps}

    def restore(self, state: dict[str, Any]) -> None:
        for own, stored in zip((self.weights, self._mean, self._square), state["vectors"], strict=True):
            own.copy_(stored)
        self._steps = state["steps"]

    def _layers(self, vector: Tensor) -> list[tuple[Tensor, Tensor]]:
        parts = vector.split([rows * columns for rows, columns in self._shapes])
        views = [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return list(zip(views[::2], views[1::2], strict=True))


def minibatches(count: int, size: int, epochs: int, generator: torch.Generator) -> list[Tensor]:
    """Indices of about `size` samples each, which cover all `count` once in each epoch."""
    orders = [torch.randperm(count, generator=generator, device=generator.device) for _ in range(epochs)]
    return [part for order in orders for part in order.chunk(max(1, round(count / size))) if len(part)]


def places_of(actuator: Actuator) -> Tensor:
    """Each command as a share of the way from the lowest to the highest."""
    values = torch.tensor(actuator.values, dtype=torch.float64)
    return ((values - values.min()) / (values.max() - values.min()).clamp(min=1e-300)).float()


def command_basis(actuators: Sequence[Actuator], device: torch.device) -> tuple[Tensor, Tensor]:
    """(basis [K * A, outputs], offsets [K * A, 1]), from a network's outputs to a score for each command.

    Besides an output for each command, an actuator has two that tilt and bend its scores along the values.
    So what is learned of one command carries over to its neighbours.
    """
    most, blocks, offsets = max(len(actuator.values) for actuator in actuators), [], []
    for actuator in actuators:
        values, place = actuator.values, places_of(actuator) * 2 - 1
        block = torch.cat([0.5 * torch.eye(len(values)), 2 * place[:, None], 2 * place[:, None] ** 2], 1)
        blocks.append(torch.nn.functional.pad(block, (0, 0, 0, most - len(values))))
        offsets.append((torch.arange(most) >= len(values)) * ABSENT)
    return torch.block_diag(*blocks).to(device), torch.cat(offsets)[:, None].to(device)
