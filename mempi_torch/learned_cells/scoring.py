"""Scoring several policies on the same episodes, in one batch where the simulator allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.checks.capabilities import Capabilities
from mempi_torch.simulation.checks.guard import require_numbers
from mempi_torch.simulation.closed_loop import Choice, ClosedLoop, LoopEpisodes
from mempi_torch.simulation.episodes import started


class Outcomes(NamedTuple):
    """Each is [episodes, policies].

    changes, switches: the summed size of the changes of command, and their number. steps: the length.
    """

    returns: Tensor
    changes: Tensor
    switches: Tensor
    steps: Tensor

    @staticmethod
    def joined(parts: Sequence[Outcomes], dim: int) -> Outcomes:
        return Outcomes(*(torch.cat(alike, dim) for alike in zip(*parts, strict=True)))

    def of(self, policy: int) -> Outcomes:
        return Outcomes(*(part[:, policy, None] for part in self))

    def continued(self, whole: Outcomes, steps: int) -> Outcomes:
        """These short episodes, where each that outlived `steps` stands for one of the `whole` that did."""
        parts = [part.clone() for part in self]
        for k in range(self.steps.shape[1]):
            rows, others = ((one.steps[:, k] > steps).nonzero()[:, 0] for one in (self, whole))
            for part, source in zip(parts, whole, strict=True) if len(others) else ():
                part[rows, k] = source[others, k].mean()
        return Outcomes(*parts)


def outcomes_of(
    loop: ClosedLoop,
    can: Capabilities,
    policies: Sequence,
    together: Callable[[Sequence], Choice],
    episodes: int,
    seed: int,
    length: int | None = None,
) -> Outcomes:
    """together: makes one choice of several policies, for a batch with an equal group for each.

    length: cuts the episodes short.
    """
    stages = range(length or loop.rollouts.horizon)
    size = min(episodes, loop.rollouts.batch)
    at_once = loop.rollouts.batch // size if can.branches else 1
    rows = []
    for first in range(0, episodes, size):
        groups = [policies[k : k + at_once] for k in range(0, len(policies), at_once)]
        count = min(size, episodes - first)
        parts = [
            _run(loop, can, together(group), len(group), count, stages, (seed, first)) for group in groups
        ]
        rows.append(Outcomes.joined(parts, 1))
    return Outcomes.joined(rows, 0)


def _run(
    loop: ClosedLoop, can: Capabilities, choose: Choice, groups: int, count: int, stages: range, seed: object
) -> Outcomes:
    """All groups share their starts. Where it changes the motion, they also share their random numbers."""
    rollouts = loop.rollouts
    start = loop.start(started(loop.simulator, count, generator_for(rollouts.device, seed, "starts")))
    generator, shared = generator_for(rollouts.device, seed), groups if can.disturbed else 1
    episodes = LoopEpisodes(loop, start.repeated(groups) if groups > 1 else start, generator, shared)
    returns, changes, switches = start.memory.new_zeros(3, groups * count)
    for stage, (rewards, sizes) in enumerate(episodes.earnings(choose, stages)):
        returns.add_(rewards, alpha=rollouts.discount**stage)
        changes.add_(sizes)
        switches.add_(sizes.sign())
    if (final := episodes.terminal_values()) is not None:
        returns.add_(final.float(), alpha=rollouts.discount**rollouts.horizon)
    require_numbers(returns[None, :, None], ["the reward"], episodes.lengths[None] - 1)
    return Outcomes(*(part.view(groups, count).T for part in (returns, changes, switches, episodes.lengths)))
