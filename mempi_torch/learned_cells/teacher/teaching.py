"""The first phases of learned cells: the teacher searches, meets ever wider plants, and is annealed."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, inf
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.phases import ANNEAL, COPY, SEARCH, SEARCH_TIME, WIDEN, Progress
from mempi_torch.learned_cells.teacher.distillation import MEAN, network_choice
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.learned_cells.widening import Widening
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.simulation.collector import Collector, Segment
from mempi_torch.simulation.objective import Price
from mempi_torch.simulation.score import Score

_LONGEST_SEGMENT = 100  # steps of each episode between two updates
_WATCHED = 16  # slots, whose roughness is measured


class Practice(NamedTuple):
    """One iteration of the teacher.

    score: of the whole episodes, or None if time ran out before each slot had finished one.
    points: [N, features], some that were met. typical: as in `Tree`. roughness: of the mean command.
    fails_at_start: most episodes last the horizon, and most of the others end just after their start.
    """

    score: Score | None
    points: Tensor
    typical: Tensor
    roughness: float
    fails_at_start: bool


class Teaching:
    """share_done: of an iteration under way, and otherwise 0."""

    def __init__(self, experience: Experience, settings: Settings, options: StateInformedOptions) -> None:
        config, ranks, scale = (
            experience.config,
            experience.ranks.size,
            max(1, settings.episodes // Settings.episodes),
        )
        slots = min(settings.episodes, config.slots * scale)
        self._experience = experience
        self._slots = min(ceil(slots / ranks), experience.rollouts.batch)
        self._length = ceil(min(config.samples * scale, slots * _LONGEST_SEGMENT) / (self._slots * ranks))
        self.patience, self._most = ceil(options.patience * config.patience_factor), options.max_iterations
        self.teacher = Teacher(experience.loop, experience.can, config, experience.shared("guide"))
        self.widening = Widening(experience, ceil(self._most / 2))
        self.share_done = 0.0

    def iterate(
        self, before: Progress, price: Price, clock: Callable[[], float], time_is_up: Callable[[], bool]
    ) -> tuple[Progress, Practice]:
        """clock: gives the share of `minutes` that is gone."""
        teacher, experience, horizon = self.teacher, self._experience, self._experience.rollouts.horizon
        teacher.explores_widely = before.never_rose
        teacher.least = before.held / horizon if before.ignores_costs else None
        config = experience.config
        teacher.epochs = max(config.epochs, config.doubt_epochs * any(self.widening.widths))
        practice = self._practise(price, lambda part: before.annealed(part, clock()), time_is_up)
        if (score := practice.score) is None:
            return before, practice
        if before.phase == WIDEN:
            return self.widening.after_iteration(teacher, before, score.mean, clock()), practice
        error = score.standard_error if score.episodes > 1 else 0.0
        ceiling = teacher.best_reward * horizon if experience.can.restarts else -inf
        now = before.taught(score.mean, error, ceiling, self.patience, self._most, clock())
        now = replace(now, fails_at_start=now.fails_at_start or practice.fails_at_start)
        gave_up = now.is_idle and not now.ignores_costs and (before.phase, now.phase) == (SEARCH, ANNEAL)
        if gave_up and now.spent < self._most / 2 and clock() < SEARCH_TIME / 2:
            return self._ignoring_costs(now), practice
        if (before.phase, now.phase) == (SEARCH, ANNEAL):
            return self.widening.after_search(teacher, now), practice
        if now.phase == COPY:
            return self.widening.after_annealing(teacher, now, clock()), practice
        return self.widening.while_annealing(before, now), practice

    def count_baseline_step(self) -> None:
        """The baseline takes about as long as the updates that follow it."""
        self.share_done = min(self.share_done + 0.5 / self._experience.rollouts.horizon, 0.5)

    def _practise(
        self, price: Price, annealed: Callable[[float], float], time_is_up: Callable[[], bool]
    ) -> Practice:
        """As many updates as let some episodes run from start to end. annealed: at each share of the way."""
        teacher, experience, pool = self.teacher, self._experience, self._experience.ranks.pool
        generator, shared = experience.own("guide"), experience.shared("learn")
        collector = Collector(experience.loop, experience.can, self._slots, generator)
        whole = teacher.whole_slots(self._slots)
        if experience.progress.fails_at_start:
            whole -= self._slots // 3
            collector.limits[whole:] = experience.short_length
        updates = max(experience.config.updates, ceil(experience.rollouts.horizon / self._length))
        points, tallies, changes, endings = [], [], [], collector.limits.new_zeros(3)
        for update in range(updates):
            share = annealed(update / updates)
            segment = teacher.explore(collector, self._length, share, generator)
            # A price on change would keep a search from finding a swing-up, so it comes in afterwards.
            teacher.learn(segment, share, price.scaled(min(1, 2 * share)), pool, shared)
            points.append(experience.points(segment, ceil(experience.config.points / updates)))
            tallies.append(segment.tally()[:whole])
            changes.append(self._roughness(segment, min(whole, _WATCHED)))
            endings += _endings(segment, experience.short_length)
            self.share_done += (1 - self.share_done) / (updates - update)
            if time_is_up():
                break
        self.share_done = 0.0
        experience.steps += collector.steps
        tally, met, roughness = pool([torch.stack(tallies).sum(0), torch.cat(points), torch.stack(changes)])
        score = Score.of_returns(tally[:, 0] / tally[:, 1]) if bool(tally[:, 1].all()) else None
        early, late, lasted = pool([endings[None]])[0].sum(0).tolist()
        fails_at_start = (
            experience.config.short_episodes and not experience.can.lockstep and late < early < lasted
        )
        return Practice(score, met, experience.typical(segment), float(roughness.mean()), fails_at_start)

    def _roughness(self, segment: Segment, slots: int) -> Tensor:
        loop = self._experience.loop
        features = segment.inputs[:, :slots, : loop.feature_count].flatten(0, 1)
        commands = loop.rollouts.commands(network_choice(self.teacher, MEAN)(features))
        return loop.size_of(commands[slots:] - commands[:-slots]).sum() / len(commands)

    def _ignoring_costs(self, now: Progress) -> Progress:
        """Where effort costs and the reward is far off, a teacher soon learns to do nothing, and stays there.

        So a new one searches with the costs left out. Policy iteration brings them back in, since it keeps a
        step only if the user's own return does not fall.
        """
        experience, standard = self._experience, self.teacher.standard
        self.teacher = Teacher(experience.loop, experience.can, experience.config, experience.shared("again"))
        self.teacher.standard = standard
        return Progress(floor=now.floor, held=now.held, ignores_costs=True)


def _endings(segment: Segment, steps: int) -> Tensor:
    """How many episodes ended within `steps`, ended later, and were cut off without having ended."""
    early = segment.ages < steps
    kinds = segment.ended & early, segment.ended & ~early, segment.over & ~segment.ended
    return torch.stack(kinds).sum((1, 2))
