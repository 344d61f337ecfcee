"""One policy on many variants of a plant, side by side in one batch and with the same luck."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.behaviour import AnyBehaviour
from mempi_torch.simulation.checks.ports import Ports
from mempi_torch.simulation.common_random_numbers import same_luck
from mempi_torch.simulation.contract import Simulator, Step
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.wrappers.perturbed import Perturbation, Perturbed
from mempi_torch.simulation.wrappers.randomized import Randomized


class Variant(NamedTuple):
    """A `Perturbation` of all actuators alike, for whole episodes.

    corner: for each of a `Randomized` simulator's ranges, 0 for its low end or 1 for its high one.
    """

    gain: float = 1.0
    load: float = 0.0
    delay: float = 0.0
    noise: float = 0.0
    corner: Sequence[int] = ()


def variant_returns(
    rollouts: Rollouts,
    ports: Ports,
    behaviour: AnyBehaviour,
    variants: Sequence[Variant],
    episodes: int,
    seed: int,
) -> Tensor:
    """[variants, episodes], on the CPU. NaN where the physics turned NaN or infinite."""
    # One that keeps its state draws by its own means, so only the same seed gives it the same luck.
    at_once, found = 1 if rollouts.simulator.keeps_state else max(rollouts.batch // episodes, 1), []
    for first in range(0, len(variants), at_once):
        group = variants[first : first + at_once]
        plants = _Variants(rollouts.simulator, ports, group)
        varied = Rollouts(
            plants, rollouts.interface, rollouts.horizon, rollouts.discount, rollouts.device, rollouts.batch
        )
        generator = generator_for(rollouts.device, seed, "variants")
        for chunk in varied.chunks(behaviour, len(group) * episodes, generator):
            if chunk.returns is not None:
                found.append(chunk.returns.masked_fill(plants.blown_up, torch.nan).cpu().double())
    return torch.cat(found).view(len(variants), episodes)


class _Variants(Perturbed):
    """A batch is an equal group for each variant. One that blows up ends, since that is no fault here."""

    def __init__(self, simulator: Simulator, ports: Ports, variants: Sequence[Variant]) -> None:
        if isinstance(simulator, Randomized) and variants[0].corner:
            simulator = simulator.at_corners([variant.corner for variant in variants])
        super().__init__(
            simulator, ports, max(variant.delay for variant in variants), len(Perturbation._fields)
        )
        self._table = [variant[: len(Perturbation._fields)] for variant in variants]

    def drawn(self, episodes: int, generator: torch.Generator) -> Tensor:
        table = torch.tensor(self._table, dtype=torch.float32, device=generator.device)
        return table.repeat_interleave(episodes // len(table), 0)

    def perturbation(self, own: Tensor, generator: torch.Generator) -> tuple[Perturbation, Tensor]:
        return Perturbation(*own.split(1, 1)), own

    def begin(self, start: Callable[[], Step], episodes: int, generator: torch.Generator) -> Step:
        self._same_luck = same_luck(generator, len(self._table), episodes)
        self.blown_up = self._ended = torch.zeros(episodes, dtype=torch.bool, device=generator.device)
        with self._same_luck:
            return super().begin(start, episodes, generator)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        with self._same_luck:
            state, readings, reward, terminated = super().step(state, commands, stage, generator)
        assert reward is not None
        broken = ~(readings.sum(1) + reward).isfinite()
        self.blown_up = self.blown_up | (broken & ~self._ended)
        self._ended = self._ended | broken if terminated is None else self._ended | broken | terminated
        return Step(state, readings, reward.masked_fill(broken, 0), self._ended)
