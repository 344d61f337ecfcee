"""Scoring several policies on the same episodes, in one batch where the simulator allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.checks.blow_ups import finite_at_ends
from mempi_torch.simulation.checks.capabilities import Capabilities
from mempi_torch.simulation.checks.guard import blaming, require_numbers
from mempi_torch.simulation.closed_loop import ClosedLoop
from mempi_torch.simulation.collector import Choice
from mempi_torch.simulation.rollouts import END_CHECK


class Outcomes(NamedTuple):
    """[episodes, policies] each. changes: the summed size of the changes of command. steps: the length."""

    returns: Tensor
    changes: Tensor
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
    rollouts, simulator, name = loop.rollouts, loop.simulator, type(loop.simulator).__name__
    with blaming(f"{name}.reset"):
        now = loop.start(simulator.reset(count, generator_for(rollouts.device, seed, "starts")))
    now = now.repeated(groups) if groups > 1 else now
    generators = [generator_for(rollouts.device, seed) for _ in range(groups if can.disturbed else 1)]
    returns, changes, steps, unmended = now.memory.new_zeros(4, groups * count)
    alive = steps == 0
    with blaming(f"{name}.step"):
        for stage in stages:
            after, rewards, ended = loop.advance(now, choose(loop.features(now)), stage, generators)
            returns.add_(finite_at_ends(rewards, ended).where(alive, 0), alpha=rollouts.discount**stage)
            unmended.add_(rewards.where(alive, 0))
            changes.addcmul_(loop.change(now, after), alive)
            now, alive, steps = after, alive if ended is None else alive > ended, steps.add_(alive)
            if stage % END_CHECK == END_CHECK - 1 and not bool(alive.any()):
                break
    with blaming(f"{name}.terminal_value"):
        if (final := simulator.terminal_value(now.state)) is not None:
            returns.add_(final.float().view(-1).where(alive, 0), alpha=rollouts.discount**rollouts.horizon)
    require_numbers(returns[None, :, None], ["the reward"], steps[None] - 1)
    rollouts.blow_ups.note(unmended, steps)
    return Outcomes(*(part.view(groups, count).T for part in (returns, changes, steps)))
