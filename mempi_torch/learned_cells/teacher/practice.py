"""One iteration of the teacher: as many updates as let some episodes run from start to end."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import POINTS, Experience
from mempi_torch.learned_cells.teacher.distillation import MEAN, network_choice
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.simulation.collector import Collector, Segment
from mempi_torch.simulation.objective import Price
from mempi_torch.simulation.score import Score

UPDATES = 10  # at least
_WATCHED = 16  # slots, whose roughness is measured


class Practice(NamedTuple):
    """
    score: of the whole episodes, or None if time ran out before each slot had finished one.
    points: [N, features], some that were met. typical: as in `Tree`. roughness: of the mean command.
    hard_starts: most episodes last the horizon, and most of the others end just after their start.
    """

    score: Score | None
    points: Tensor
    typical: Tensor
    roughness: float
    hard_starts: bool


def practise(
    teacher: Teacher,
    experience: Experience,
    slots: int,
    length: int,
    price: Price,
    annealed: Callable[[float], float],
    time_is_up: Callable[[], bool],
) -> Practice:
    """length: the steps in each slot between updates. annealed: at each share of the way through."""
    generator, shared, pool = experience.own("guide"), experience.shared("learn"), experience.ranks.pool
    collector, whole = (
        Collector(experience.loop, experience.can, slots, generator),
        teacher.whole_slots(slots),
    )
    if experience.hard_starts:
        whole -= slots // 3
        collector.limits[whole:] = experience.glance
    endings = collector.limits.new_zeros(3)
    updates, points, tallies, changes = max(UPDATES, ceil(experience.rollouts.horizon / length)), [], [], []
    for update in range(updates):
        share = annealed(update / updates)
        segment = teacher.explore(collector, length, share, generator)
        # A price on change would keep a search from finding a swing-up, so it comes in afterwards.
        teacher.learn(segment, share, price.scaled(min(1, 2 * share)), pool, shared)
        points.append(experience.points(segment, ceil(POINTS / updates)))
        tallies.append(segment.tally()[:whole])
        changes.append(_roughness(teacher, experience, segment, min(whole, _WATCHED)))
        endings += _endings(segment, experience.glance)
        if time_is_up():
            break
    experience.steps += collector.steps
    tally, met, roughness = pool([torch.stack(tallies).sum(0), torch.cat(points), torch.stack(changes)])
    score = Score.of_returns(tally[:, 0] / tally[:, 1]) if bool(tally[:, 1].all()) else None
    early, late, lasted = pool([endings[None]])[0].sum(0).tolist()
    is_few = experience.can.keeps_state and not experience.can.lockstep  # others restart often, or cannot
    return Practice(
        score, met, experience.typical(segment), float(roughness.mean()), is_few and late < early < lasted
    )


def _endings(segment: Segment, steps: int) -> Tensor:
    """How many episodes ended within `steps`, ended later, and were cut off without having ended."""
    early = segment.ages < steps
    return torch.stack([segment.ended & early, segment.ended & ~early, segment.over & ~segment.ended]).sum(
        (1, 2)
    )


def _roughness(teacher: Teacher, experience: Experience, segment: Segment, slots: int) -> Tensor:
    features = segment.inputs[:, :slots, : experience.loop.feature_count].flatten(0, 1)
    commands = experience.rollouts.commands(network_choice(teacher, MEAN)(features))
    return experience.loop.size_of(commands[slots:] - commands[:-slots]).sum() / len(commands)
