"""Episodes under the paper's ε-soft behaviour, and the importance weights that make them α̂(s|o)."""

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.cells.streams import Choice, Segment, Streams

# Over hundreds of steps, one ε would leave no episode that followed the table throughout, or none that
# tried anything else. So each slot explores at its own share of ε.
LADDER = (0, 1 / 16, 0, 1 / 4, 1 / 64, 1 / 8, 1 / 2, 1)
_FLOOR = 1e-4  # the weight of a state that only exploration reached; it decides cells that have no other


class Samples(NamedTuple):
    """greedy: [L, B, actuators], the table's actions. weights: [L, B], each state's mass under it."""

    segment: Segment
    greedy: Tensor
    weights: Tensor

    @property
    def strays(self) -> Tensor:
        return (self.segment.actions != self.greedy).any(2)


def soft_samples(
    streams: Streams,
    follow: Choice,
    counts: Tensor,
    epsilon: float,
    discount: float,
    length: int,
    generator: torch.Generator,
) -> Samples:
    """counts: [actuators], how many commands each has. length: as in `Streams.run`."""
    device, slots, actuators = generator.device, streams.slots, len(counts)
    ladder = torch.tensor(LADDER, device=device)[:slots]
    chances = (epsilon / actuators * ladder)[torch.arange(slots, device=device) % len(ladder), None]
    greedy = []

    def choose(features: Tensor) -> Tensor:
        greedy.append(follow(features))
        draws = torch.rand(2, slots, actuators, generator=generator, device=device)
        return torch.where(draws[0] < chances, (draws[1] * counts).long(), greedy[-1])

    segment = streams.run(choose, length)
    samples = Samples(segment, torch.stack(greedy), segment.rewards)
    stays = (1 - chances * (1 - 1 / counts)).prod(1)
    return samples._replace(weights=importance(samples.strays, segment.ages, stays, discount) * segment.valid)


def importance(strays: Tensor, ages: Tensor, stays: Tensor, discount: float) -> Tensor:
    """γᵗ Πᵢ π(aᵢ|oᵢ) / b(aᵢ|oᵢ) over the steps i before t, with b the mixture of all slots' behaviours.

    strays, ages: [L, B]. stays: [B], each slot's chance of taking the table's action at a step.
    """
    steps = torch.arange(len(ages), device=ages.device)[:, None]
    latest = torch.where(strays, steps, -1).cummax(0).values.roll(1, 0)
    faithful = (latest < steps - ages) | (ages == 0)
    mixture = (stays ** torch.arange(int(ages.max()) + 1, device=ages.device)[:, None]).mean(1)
    return (faithful / mixture.clamp(min=1e-6)[ages] + _FLOOR) * discount**ages
