"""The episodes that learned cells are trained and scored on, shared among the ranks."""

import warnings
from collections.abc import Callable, Sequence
from math import ceil
from typing import Any

import torch
from torch import Tensor

from mempi_torch.learned_cells.config import chosen_config
from mempi_torch.learned_cells.networks.scaling import Scaling
from mempi_torch.learned_cells.phases import Progress
from mempi_torch.learned_cells.posterior import LADDER, Samples, soft_samples
from mempi_torch.learned_cells.scoring import Outcomes, outcomes_of
from mempi_torch.learned_cells.trees import Trees, following
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.runtime.devices import derive_seed, generator_for
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.simulation.checks.capabilities import capabilities_of
from mempi_torch.simulation.checks.drift import drifts
from mempi_torch.simulation.closed_loop import Choice, ClosedLoop
from mempi_torch.simulation.collector import Collector, Segment
from mempi_torch.simulation.rollouts import Rollouts

_SHORTER = 16  # how many times shorter the episodes are that only serve to show more starts
_MORE_STARTS = 12  # of those, for each whole episode that scores a table
_TYPICAL_POINTS = 4096


class Experience:
    """
    can: what the simulator allows. config: the learner's settings, which follow from that.
    iteration: names the random streams, so that a resumed run draws the same numbers.
    steps: those that this rank has simulated in this iteration. short_length: the steps of a short episode.
    """

    def __init__(self, rollouts: Rollouts, ranks: Ranks, settings: Settings) -> None:
        self.can, self.loop = capabilities_of(rollouts), ClosedLoop(rollouts)
        self.config = chosen_config(self.can.keeps_state, rollouts.horizon, settings.learner)
        self.rollouts, self.ranks, self.device = rollouts, ranks, rollouts.device
        self.counts = torch.tensor([len(a.values) for a in rollouts.interface.actuators], device=self.device)
        self.short_length = ceil(rollouts.horizon / _SHORTER)
        self._seed, self._epsilon = settings.seed, settings.epsilon
        self._episodes = max(2, ceil(settings.scoring_episodes * self.config.scoring_factor / ranks.size))
        self.begin(0, Progress())

    def begin(self, iteration: int, progress: Progress) -> None:
        self.iteration, self.progress, self.steps = iteration, progress, 0

    def seed(self, purpose: str) -> int:
        """Of this rank alone."""
        return derive_seed(self._seed, self.ranks.rank, purpose, self.iteration)

    def own(self, purpose: str) -> torch.Generator:
        return generator_for(self.device, self.seed(purpose))

    def shared(self, purpose: str) -> torch.Generator:
        """A random stream that is the same on all ranks."""
        return generator_for(self.device, self._seed, purpose, self.iteration)

    def sample(self, follow: Choice, short_episodes: bool = False) -> tuple[Samples, float]:
        """This rank's ε-soft episodes, and the mean return of all ranks' whole ones.

        short_episodes: as in `LearnerConfig`.
        """
        generator, horizon, share = (
            self.own("sample"),
            self.rollouts.horizon,
            self.config.points / self.ranks.size,
        )
        slots = max(ceil(self.config.sample_slots / self.ranks.size), len(LADDER))
        whole = slots = min(slots, self.rollouts.batch)
        collector = Collector(self.loop, self.can, slots, generator)
        if short_episodes and not self.can.lockstep:
            whole = ceil(slots / 2)
            collector.limits[whole:] = self.short_length
        length = max(horizon, ceil(share / slots))
        samples = soft_samples(
            collector, follow, self.counts, self._epsilon, self.rollouts.discount, length, generator
        )
        self.steps += collector.steps
        total, count = self.ranks.pool([samples.segment.tally()[:whole]])[0].sum(0)
        return samples, float(total / count)

    def compare(self, tables: list[Trees], scaling: Scaling) -> tuple[list[Trees], Outcomes]:
        """The leader's tables and their scores. On a GPU, each rank may have rounded its way to others."""
        if self.ranks.size > 1:
            tables = [Trees(*parts) for parts in self.ranks.from_leader(list(map(list, tables)))]
        return tables, self._scored(tables, lambda group: following(group, scaling))

    def score(self, choices: Sequence[Choice], always_alike: bool = False) -> Outcomes:
        """always_alike: on episodes that are the same in every iteration."""
        iteration, self.iteration = self.iteration, 0 if always_alike else self.iteration
        outcomes, self.iteration = self._scored(choices, in_groups), iteration
        return outcomes

    def _scored(self, policies: Sequence, together: Callable[[Any], Choice]) -> Outcomes:
        """Of all ranks. A few whole episodes would miss a rare fall at the start, so short ones seek it."""
        episodes = self._episodes * (self.config.budget_factor if self.progress.at_budget else 1)
        own = self.outcomes(policies, together, episodes)
        if self.progress.fails_at_start:
            short = self.outcomes(policies, together, _MORE_STARTS * self._episodes, self.short_length + 1)
            own = short.continued(own, self.short_length)
        return Outcomes(*self.ranks.pool(list(own)))

    def outcomes(
        self, policies: Sequence, together: Callable[[Any], Choice], episodes: int, length: int | None = None
    ) -> Outcomes:
        """Of this rank alone, on episodes that are new in each iteration. length: cuts them short."""
        seed = self.seed("score" if length is None else "starts")
        found = outcomes_of(self.loop, self.can, policies, together, episodes, seed, length)
        self.steps += int(found.steps.sum())
        return found

    def growing(self, segment: Segment) -> Tensor:
        """[features] bool, the readings that keep moving away from their start. segment: from `sample`."""
        horizon, listed = self.rollouts.horizon, self.rollouts.features.listed
        ended = segment.over[: horizon - 1].cumsum(0) > 0
        signals = (
            segment.inputs[1:horizon, :, : len(listed)]
            .masked_fill(ended[..., None], torch.nan)
            .cpu()
            .double()
            .numpy()
        )
        found, most_last = (
            [False] * self.loop.feature_count,
            horizon > 4 and float(ended[-1].float().mean()) < 0.5,
        )
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where no episode lasted
            for k, feature in enumerate(listed):
                is_reading = self.rollouts.interface.sensors[feature.sensor].change_of is None
                found[k] = most_last and feature.kind == "value" and is_reading and drifts(signals[..., k])
        return self.ranks.from_leader(torch.tensor(found, device=self.device))

    def points(self, segment: Segment, count: int) -> Tensor:
        """[N, features], this rank's share of `count` of the segment's steps."""
        steps, slots = self.thinned(segment.valid.nonzero(), ceil(count / self.ranks.size)).T
        return segment.inputs[steps, slots, : self.loop.feature_count]

    def typical(self, segment: Segment) -> Tensor:
        steps, slots = self.thinned(segment.valid.nonzero(), _TYPICAL_POINTS).T
        return self.loop.typical(segment.snapshots.rows((steps, slots)))

    def thinned(self, rows: Tensor, count: int) -> Tensor:
        order = torch.randperm(len(rows), generator=self.shared("thin"), device=rows.device)
        return rows[order[: max(count, 0)]]


def in_groups(choices: Sequence[Choice]) -> Choice:
    """The batch is one equal group of episodes for each choice."""
    return lambda features: torch.cat(
        [choose(part) for choose, part in zip(choices, features.chunk(len(choices)), strict=True)]
    )
