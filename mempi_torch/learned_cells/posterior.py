"""Episodes under the paper's ε-soft behaviour, and the importance weights that make them α̂(s|o)."""

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.runtime.devices import widest_float
from mempi_torch.simulation.closed_loop import Choice, LoopState
from mempi_torch.simulation.collector import Collector, Segment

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
    collector: Collector,
    follow: Choice,
    counts: Tensor,
    epsilon: float,
    discount: float,
    length: int,
    generator: torch.Generator,
) -> Samples:
    """counts: [actuators], how many commands each has. length: as in `Collector.run`."""
    device, slots, actuators = generator.device, collector.slots, len(counts)
    ladder = torch.tensor(LADDER, device=device)[:slots]
    chances = (epsilon / actuators * ladder)[torch.arange(slots, device=device) % len(ladder), None]
    greedy = []

    def choose(features: Tensor) -> Tensor:
        greedy.append(follow(features))
        draws = torch.rand(2, slots, actuators, generator=generator, device=device)
        return torch.where(draws[0] < chances, (draws[1] * counts).long(), greedy[-1])

    segment = collector.run(choose, length)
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


def drawn_states(
    samples: Samples, count: int, generator: torch.Generator, stage: int | None = None
) -> tuple[LoopState, Tensor]:
    """(snapshots, a critic's inputs), drawn by weight, so that those in a cell o follow α̂(s|o)."""
    segment = samples.segment
    weights = samples.weights if stage is None else samples.weights * (segment.ages == stage)
    ends = weights.flatten().to(widest_float(generator.device)).cumsum(0)
    marks = torch.rand(count, generator=generator, device=ends.device, dtype=ends.dtype) * ends[-1]
    drawn, slots = torch.searchsorted(ends, marks, right=True).clamp_(max=len(ends) - 1), weights.shape[1]
    place = drawn // slots, drawn % slots
    return segment.snapshots.rows(place), segment.inputs[place]


def stages_by_weight(samples: Samples, count: int) -> list[int]:
    """`count` stages, each of which stands for an equal share of the weight."""
    ends = samples.segment.ages.flatten().cpu().bincount(samples.weights.flatten().cpu()).cumsum(0)
    return torch.searchsorted(ends, (torch.arange(count) + 0.5) / count * ends[-1]).tolist()
