"""The exact return of a stochastic table, and its gradient."""

from functools import cached_property

import torch
from torch import Tensor

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.exact.evaluation import follow
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.devices import generator_for


class StochasticTable:
    """L(π) by one backward pass. The gradient reuses its Q, and adds one forward pass.

    probabilities: π(a|o) as [T or 1, columns, entries].
    """

    def __init__(self, dynamics: Dynamics, probabilities: Tensor) -> None:
        self.probabilities, self._dynamics = probabilities, dynamics
        rules = probabilities.unsqueeze(3).expand(dynamics.horizon, -1, -1, -1)
        self._sweep = Sweep(dynamics, rules)
        self.value = float(self._sweep.returns())

    @cached_property
    def gradient(self) -> Tensor:
        """∂L/∂πₜ(a|o) = discountᵗ Pr(o) Q̄ₜ(o, a), shaped like π."""
        return self._by_row([self._sweep.observation_values(t) for t in range(self._dynamics.horizon)])

    def logit_gradient(self) -> Tensor:
        """∂L/∂θ for π = softmax(θ)."""
        return self.probabilities * self._centred_gradient()

    def advantages(self) -> Tensor:
        """Q̄(o, a) - Σₐ π Q̄, the natural gradient: the centred gradient divided by discountᵗ Pr(o)."""
        stages = enumerate(self._dynamics.stages)
        visits = self._by_row([now.observation_mass(self._sweep.mass(t) + now.floor) for t, now in stages])
        return self._centred_gradient() / visits.unsqueeze(2).clamp(min=torch.finfo(visits.dtype).tiny)

    def _centred_gradient(self) -> Tensor:
        return self.gradient - (self.probabilities * self.gradient).sum(2, keepdim=True)

    def _by_row(self, by_stage: list[Tensor]) -> Tensor:
        weighted = torch.stack([self._dynamics.discount**t * part[..., 0] for t, part in enumerate(by_stage)])
        return weighted.sum(0, keepdim=True) if len(self.probabilities) == 1 else weighted


def reachable_cells(dynamics: Dynamics, rows: int) -> Tensor:
    """[rows, columns] bool, the cells that some policy visits."""
    uniform = dynamics.start.new_full((1, dynamics.columns, dynamics.entries), 1 / dynamics.entries)
    reached = follow(dynamics, uniform)[1] > 0
    return reached.any(0, keepdim=True) if rows == 1 else reached


def initial_logits(
    interface: Interface, rows: int, seed: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """The uniform policy, except with learned memory, whose values no gradient would ever tell apart."""
    shape = (rows, interface.columns, interface.entries)
    size = 64.0 * rows * interface.columns * interface.entries
    require_memory(size, "a stochastic table", "lower horizon or memory.size", device)
    if interface.memory_choices == 1:
        return torch.zeros(shape, dtype=dtype, device=device)
    return torch.randn(shape, generator=generator_for(device, seed, "logits"), dtype=dtype, device=device)
